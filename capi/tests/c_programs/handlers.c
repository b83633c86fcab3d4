/* What handlers receive, what a NULL handler does, and bad arguments. */
#include "check.h"

TEST(a_null_io_handler_exits_with_the_userdata) {
    int fd = ready_descriptor();
    OK(sd_event_add_io(loop, NULL, fd, EPOLLIN, NULL, (void *) -12));
    EQ(sd_event_loop(loop), -12);
    close(fd);
}

TEST(a_null_signal_handler_exits_with_the_userdata) {
    OK(sd_event_add_signal(loop, NULL, SIGUSR1 | SD_EVENT_SIGNAL_PROCMASK, NULL, (void *) 12));
    raise(SIGUSR1);
    EQ(sd_event_loop(loop), 12);
    loop = sd_event_unref(loop);
    EQ(is_blocked(SIGUSR1), 0);
}

TEST(a_null_child_handler_exits_with_the_userdata) {
    pid_t pid = idle_child();
    block(SIGCHLD);
    OK(sd_event_add_child(loop, NULL, pid, WEXITED, NULL, (void *) 12));
    kill(pid, SIGKILL);
    EQ(sd_event_loop(loop), 12);
}

TEST(a_null_post_handler_exits_with_the_latest_userdata) {
    sd_event_source *source;
    OK(sd_event_add_post(loop, &source, NULL, (void *) 11));
    sd_event_source_set_userdata(source, (void *) 12);
    OK(sd_event_add_defer(loop, NULL, note_handler, "a"));
    EQ(sd_event_loop(loop), 12);
    sd_event_source_unref(source);
}

TEST(an_exit_source_needs_a_handler) {
    EQ(sd_event_add_exit(loop, NULL, NULL, NULL), -EINVAL);
}

static int fail_with(sd_event_source *source, void *code) {
    return (intptr_t) code;
}

TEST(any_negative_result_becomes_the_exit_code) {
    sd_event_source *source;
    OK(sd_event_add_defer(loop, &source, fail_with, (void *) -100000));
    EQ(sd_event_source_set_exit_on_failure(source, 1), 1);
    EQ(sd_event_loop(loop), -100000);
    sd_event_source_unref(source);
}

static int check_signal(sd_event_source *source, const struct signalfd_siginfo *info, void *unused) {
    EQ(info->ssi_signo, sd_event_source_get_signal(source));
    EQ(info->ssi_code, SI_QUEUE);
    EQ(info->ssi_pid, getpid());
    EQ(info->ssi_uid, getuid());
    EQ(info->ssi_ptr, 77);
    return sd_event_exit(loop, info->ssi_int);
}

TEST(a_signal_handler_gets_the_siginfo) {
    sd_event_source *source;
    const char *name;
    block(SIGRTMIN + 2);
    OK(sd_event_add_signal(loop, &source, SIGRTMIN + 2, check_signal, NULL));
    OK(sd_event_source_get_description(source, &name));
    TEXT(name, "RTMIN+2");
    sigqueue(getpid(), SIGRTMIN + 2, (union sigval) { .sival_ptr = (void *) 77 });
    EQ(sd_event_loop(loop), 77);
    sd_event_source_unref(source);
}

static int follow_child(sd_event_source *source, const siginfo_t *info, void *pid) {
    EQ(info->si_signo, SIGCHLD);
    EQ(info->si_pid, pid);
    EQ(info->si_uid, getuid());
    if (info->si_code == CLD_STOPPED) {
        note("stopped ");
        OK(sd_event_source_send_child_signal(source, SIGCONT, NULL, 0));
    } else if (info->si_code == CLD_CONTINUED) {
        siginfo_t queued = { .si_signo = SIGTERM, .si_code = SI_QUEUE };
        note("continued");
        OK(sd_event_source_send_child_signal(source, SIGTERM, &queued, 0));
    } else {
        EQ(info->si_code, CLD_KILLED);
        EQ(sd_event_source_send_child_signal(source, SIGTERM, NULL, 0), -ESRCH);
        sd_event_exit(loop, info->si_status);
    }
    return 0;
}

TEST(a_child_handler_gets_the_siginfo) {
    sd_event_source *source;
    intptr_t pid = idle_child();
    block(SIGCHLD);
    OK(sd_event_add_child(loop, &source, pid, WEXITED | WSTOPPED | WCONTINUED, follow_child, (void *) pid));
    OK(sd_event_source_set_enabled(source, SD_EVENT_ON));
    EQ(sd_event_source_send_child_signal(source, 0, NULL, 0), -EINVAL);
    OK(sd_event_source_send_child_signal(source, SIGSTOP, NULL, 0));
    EQ(sd_event_loop(loop), SIGTERM);
    TEXT(notes, "stopped continued");
    sd_event_source_unref(source);
}

static int note_move(sd_event_source *source, const struct inotify_event *event, void *unused) {
    static uint32_t cookie;
    EQ((uintptr_t) event % __alignof__(struct inotify_event), 0);
    EQ(event->wd > 0 && event->cookie != 0 && event->len > strlen(event->name), 1);
    note((char *) event->name);
    if (event->mask == (IN_MOVED_FROM | IN_ISDIR))
        cookie = event->cookie;
    else
        sd_event_exit(loop, cookie == event->cookie);
    return 0;
}

TEST(an_inotify_handler_gets_the_whole_event) {
    char directory[] = "inotify-XXXXXX";
    OK(chdir(mkdtemp(directory)));
    OK(mkdir("old \xff", 0700));
    int fd = open(".", O_PATH);
    OK(sd_event_add_inotify_fd(loop, NULL, fd, IN_MOVE, note_move, NULL));
    close(fd);
    OK(rename("old \xff", "sixteen-letters."));
    EQ(sd_event_loop(loop), 1);
    TEXT(notes, "old \xffsixteen-letters.");
}

TEST(a_description_keeps_its_bytes) {
    sd_event_source *source;
    const char *name, *again;
    OK(sd_event_add_defer(loop, &source, NULL, NULL));
    EQ(sd_event_source_get_description(source, &name), -ENXIO);
    EQ(sd_event_source_set_description(source, "not \xff UTF-8"), 1);
    OK(sd_event_source_get_description(source, &name));
    EQ(sd_event_source_set_description(source, name), 0);
    OK(sd_event_source_get_description(source, &again));
    EQ(again, name);
    TEXT(name, "not \xff UTF-8");
    EQ(sd_event_source_set_description(source, NULL), 1);
    EQ(sd_event_source_get_description(source, &name), -ENXIO);
    sd_event_source_unref(source);
}

TEST(bad_arguments_are_refused_and_leave_nothing_behind) {
    sd_event_source *source = NULL;
    int fd = ready_descriptor();
    block(SIGCHLD);
    EQ(sd_event_add_io(loop, &source, -1, EPOLLIN, NULL, NULL), -EBADF);
    EQ(sd_event_add_io(loop, &source, 200, EPOLLIN, NULL, NULL), -EBADF);
    EQ(sd_event_add_io(loop, &source, fd, EPOLLEXCLUSIVE, NULL, NULL), -EINVAL);
    EQ(sd_event_add_time(loop, &source, CLOCK_TAI, 0, 0, NULL, NULL), -EOPNOTSUPP);
    EQ(sd_event_add_time(loop, &source, CLOCK_MONOTONIC, 0, NEVER, NULL, NULL), -EINVAL);
    EQ(sd_event_add_time_relative(loop, &source, CLOCK_MONOTONIC, NEVER, 0, NULL, NULL), -EOVERFLOW);
    EQ(sd_event_add_time_relative(loop, &source, CLOCK_MONOTONIC, NEVER - 1, NEVER, NULL, NULL), -EOVERFLOW);
    EQ(sd_event_add_signal(loop, &source, -1, NULL, NULL), -EINVAL);
    EQ(sd_event_add_signal(loop, &source, SIGUSR1, NULL, NULL), -EBUSY);
    EQ(sd_event_add_child(loop, &source, 1, WEXITED, NULL, NULL), -EINVAL);
    EQ(sd_event_add_child(loop, &source, -5, WEXITED, NULL, NULL), -EINVAL);
    EQ(sd_event_add_child(loop, &source, getpid(), WEXITED | WNOHANG, NULL, NULL), -EINVAL);
    EQ(sd_event_add_child(loop, &source, INT32_MAX, WEXITED, NULL, NULL), -ESRCH);
    EQ(sd_event_add_child_pidfd(loop, &source, -1, WEXITED, NULL, NULL), -EBADF);
    EQ(sd_event_add_child_pidfd(loop, &source, fd, WEXITED, NULL, NULL), -ENOTTY);
    EQ(sd_event_add_inotify(loop, &source, NULL, IN_CREATE, NULL, NULL), -EINVAL);
    EQ(sd_event_add_inotify(loop, &source, "missing", IN_CREATE, NULL, NULL), -ENOENT);
    EQ(sd_event_add_inotify(loop, &source, ".", 0, NULL, NULL), -EINVAL);
    EQ(sd_event_add_inotify(loop, &source, ".", IN_CREATE | IN_MASK_ADD, NULL, NULL), -EINVAL);
    EQ(sd_event_add_inotify_fd(loop, &source, -1, IN_CREATE, NULL, NULL), -EBADF);
    EQ(sd_event_now(loop, CLOCK_MONOTONIC, NULL), -EINVAL);
    EQ(source, NULL);
    OK(sd_event_run(loop, 0));
    OK(close(fd));
}

TEST(a_call_on_the_wrong_kind_of_source_is_refused) {
    sd_event_source *source;
    pid_t pid;
    OK(sd_event_add_defer(loop, &source, NULL, NULL));
    EQ(sd_event_source_get_io_fd(source), -EDOM);
    EQ(sd_event_source_get_io_fd_own(source), -EDOM);
    EQ(sd_event_source_set_io_fd_own(source, 1), -EDOM);
    EQ(sd_event_source_get_child_pid(source, &pid), -EDOM);
    EQ(sd_event_source_get_child_pidfd(source), -EDOM);
    EQ(sd_event_source_get_child_pidfd_own(source), -EDOM);
    EQ(sd_event_source_set_child_pidfd_own(source, 1), -EDOM);
    EQ(sd_event_source_get_child_process_own(source), -EDOM);
    EQ(sd_event_source_set_child_process_own(source, 1), -EDOM);
    EQ(sd_event_source_send_child_signal(source, SIGTERM, NULL, 0), -EDOM);
    sd_event_source_unref(source);
}

TEST(signal_exit_ends_the_loop_on_term) {
    EQ(sd_event_set_signal_exit(loop, 1), 1);
    EQ(sd_event_set_signal_exit(loop, 1), 0);
    EQ(sd_event_set_signal_exit(loop, 0), 1);
    EQ(is_blocked(SIGINT), 0);
    EQ(sd_event_set_signal_exit(loop, 1), 1);
    raise(SIGTERM);
    OK(sd_event_loop(loop));
}

TEST(the_watchdog_pings_the_notify_socket) {
    struct sockaddr_un address = { AF_UNIX };
    char message[32] = "", directory[] = "notify-XXXXXX";
    int manager = socket(AF_UNIX, SOCK_DGRAM, 0);
    OK(chdir(mkdtemp(directory)));
    strcat(getcwd(address.sun_path, sizeof address.sun_path - 2), "/n");
    OK(bind(manager, (struct sockaddr *) &address, sizeof address));
    setenv("NOTIFY_SOCKET", address.sun_path, 1);
    OK(sd_event_set_watchdog(loop, 1));
    setenv("WATCHDOG_USEC", "soon", 1);
    EQ(sd_event_set_watchdog(loop, 1), -EINVAL);
    setenv("WATCHDOG_USEC", "20000", 1);
    EQ(sd_event_set_watchdog(loop, 1), 1);
    EQ(sd_event_get_watchdog(loop), 1);
    OK(sd_event_run(loop, NEVER));
    for (int ping = 0; ping < 2; ping++) {
        EQ(recv(manager, message, sizeof message - 1, MSG_DONTWAIT) > 0, 1);
        TEXT(strtok(message, "\n"), "WATCHDOG=1");
    }
    OK(sd_event_set_watchdog(loop, 0));
    OK(sd_event_get_watchdog(loop));
    close(manager);
}
