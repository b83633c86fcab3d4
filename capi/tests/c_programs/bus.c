/* libsystemd's sd-bus, linked after our library, runs on our loop. */
#include "check.h"

#include <dlfcn.h>
#include <systemd/sd-bus.h>

static int on_reply(sd_bus_message *reply, void *unused, sd_bus_error *error) {
    return sd_event_exit(loop, sd_bus_message_is_method_error(reply, NULL) ? 1 : 42);
}

TEST(a_call_between_two_connections_is_answered) {
    sd_bus *ends[2];
    int fds[2];
    Dl_info provider;
    EQ(dladdr(dlsym(RTLD_DEFAULT, "sd_event_add_io"), &provider) != 0, 1);
    TEXT(basename(provider.dli_fname), "libsdev_event.so");

    OK(socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0, fds));
    for (int i = 0; i < 2; i++) {
        OK(sd_bus_new(&ends[i]));
        OK(sd_bus_set_fd(ends[i], fds[i], fds[i]));
        OK(sd_bus_set_server(ends[i], i == 0, i == 0 ? SD_ID128_ALLF : SD_ID128_NULL));
        EQ(sd_bus_start(ends[i]) >= 0, 1);
        OK(sd_bus_attach_event(ends[i], loop, SD_EVENT_PRIORITY_NORMAL));
    }
    EQ(sd_bus_call_method_async(ends[1], NULL, NULL, "/", "org.freedesktop.DBus.Peer", "Ping", on_reply, NULL, ""), 1);
    EQ(sd_event_loop(loop), 42);
    sd_bus_unref(ends[0]);
    sd_bus_unref(ends[1]);
}
