/* Moments at which the loop must ask the kernel although it has sources pending. */
#include "check.h"

static int ends[2];

static int note_io(sd_event_source *source, int fd, uint32_t revents, void *text) {
    return note_handler(source, text);
}

static int send_byte(sd_event_source *source, void *unused) {
    EQ(write(ends[1], "x", 1), 1);
    return 0;
}

static sd_event_source *add_reader(uint32_t events, int64_t priority) {
    sd_event_source *source;
    OK(pipe(ends));
    OK(sd_event_add_io(loop, &source, ends[0], events, note_io, "io "));
    OK(sd_event_source_set_priority(source, priority));
    OK(sd_event_source_set_io_fd_own(source, 1));
    sd_event_source_set_floating(source, 1);
    sd_event_source_unref(source);
    return source;
}

static void exit_when_idle(void) {
    sd_event_source *source;
    OK(sd_event_add_defer(loop, &source, NULL, NULL));
    OK(sd_event_source_set_priority(source, SD_EVENT_PRIORITY_IDLE));
    sd_event_source_set_floating(source, 1);
    sd_event_source_unref(source);
}

static void reach_limit(sd_event_source *source) {
    OK(sd_event_source_set_ratelimit(source, HOUR, 1));
    while (!sd_event_source_is_ratelimited(source)) {
        send_byte(NULL, NULL);
        EQ(sd_event_run(loop, 0), 1);
    }
    notes[0] = 0;
}

TEST(an_edge_that_comes_before_a_free_run_merges_with_the_pending_one) {
    add_reader(EPOLLIN | EPOLLET, 0);
    exit_when_idle();
    OK(sd_event_add_defer(loop, NULL, send_byte, NULL));
    send_byte(NULL, NULL);
    EQ(sd_event_run(loop, 0), 1);
    OK(sd_event_loop(loop));
    TEXT(notes, "io ");
    close(ends[1]);
}

static int lift_limit(sd_event_source *source, void *limited) {
    return sd_event_source_set_ratelimit(limited, 0, 0);
}

TEST(a_held_edge_is_reported_once_when_its_limit_is_lifted) {
    sd_event_source *reader = add_reader(EPOLLIN | EPOLLET, 0);
    reach_limit(reader);
    exit_when_idle();
    OK(sd_event_add_defer(loop, NULL, lift_limit, reader));
    OK(sd_event_loop(loop));
    TEXT(notes, "io ");
    close(ends[1]);
}

static int ignore(sd_event_source *source, void *unused) {
    return 0;
}

TEST(what_an_expiry_callback_makes_ready_overtakes_the_backlog) {
    sd_event_source *limited;
    OK(sd_event_add_defer(loop, &limited, ignore, NULL));
    sd_event_source_set_enabled(limited, SD_EVENT_ON);
    OK(sd_event_source_set_ratelimit(limited, 20000, 1));
    while (!sd_event_source_is_ratelimited(limited))
        EQ(sd_event_run(loop, 0), 1);
    sd_event_source_set_ratelimit_expire_callback(limited, send_byte);
    add_reader(EPOLLIN, SD_EVENT_PRIORITY_IMPORTANT);
    exit_when_idle();
    usleep(30000);
    EQ(sd_event_run(loop, 0), 1);
    TEXT(notes, "io ");
    sd_event_source_unref(limited);
    close(ends[1]);
}
