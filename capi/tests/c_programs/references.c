/* Who keeps whom alive, and what happens in which order when they go. */
#include "check.h"

static sd_event_source *noted_defer(char *name) {
    sd_event_source *source;
    OK(sd_event_add_defer(loop, &source, note_handler, name));
    EQ(sd_event_source_set_destroy_callback(source, note), 0);
    return source;
}

TEST(ref_and_unref_accept_null) {
    EQ(sd_event_ref(NULL), NULL);
    EQ(sd_event_unref(NULL), NULL);
    EQ(sd_event_source_ref(NULL), NULL);
    EQ(sd_event_source_unref(NULL), NULL);
    EQ(sd_event_source_disable_unref(NULL), NULL);
    EQ(sd_event_source_get_event(NULL), NULL);
    EQ(sd_event_source_get_userdata(NULL), NULL);
    OK(sd_event_source_set_enabled(NULL, SD_EVENT_OFF));
    OK(sd_event_source_get_enabled(NULL, NULL));
    EQ(sd_event_source_set_enabled(NULL, SD_EVENT_ON), -EINVAL);
    EQ(sd_event_source_set_priority(NULL, 1), -EINVAL);
    EQ(sd_event_run(NULL, 0), -EINVAL);
    EQ(sd_event_new(NULL), -EINVAL);
}

TEST(a_source_lives_until_its_last_reference_goes) {
    sd_event_source *source = noted_defer("a");
    EQ(sd_event_source_ref(source), source);
    EQ(sd_event_source_unref(source), NULL);
    TEXT(notes, "");
    sd_event_source_unref(source);
    TEXT(notes, "a");
    OK(sd_event_run(loop, 0));
}

TEST(a_source_keeps_its_loop_alive) {
    sd_event_source *source = noted_defer("a");
    int fd = sd_event_get_fd(loop);
    EQ(sd_event_ref(loop), loop);
    sd_event_unref(loop);
    sd_event_unref(loop);
    EQ(sd_event_source_get_event(source), loop);
    EQ(sd_event_run(loop, 0), 1);
    loop = NULL;
    sd_event_source_unref(source);
    EQ(is_open(fd), 0);
}

TEST(disable_unref_stops_a_source_that_others_still_hold) {
    sd_event_source *source = noted_defer("a");
    EQ(sd_event_source_disable_unref(sd_event_source_ref(source)), NULL);
    OK(sd_event_run(loop, 0));
    sd_event_source_unref(source);
}

TEST(floating_sources_go_with_the_loop_newest_first) {
    sd_event_source *sources[] = { noted_defer("a"), noted_defer("b"), noted_defer("c") };
    for (int i = 2; i >= 0; i--) {
        EQ(sd_event_source_set_floating(sources[i], 1), 1);
        EQ(sd_event_source_set_floating(sources[i], 1), 0);
        sd_event_source_unref(sources[i]);
    }
    TEXT(notes, "");
    loop = sd_event_unref(loop);
    TEXT(notes, "cba");
}

TEST(unfloating_drops_the_reference_of_the_loop) {
    sd_event_source *source = noted_defer("a");
    sd_event_source_set_floating(source, 1);
    sd_event_source_unref(source);
    EQ(sd_event_source_set_floating(source, 0), 1);
    TEXT(notes, "a");
}

TEST(floating_the_last_holder_of_a_loop_frees_the_loop) {
    sd_event_source *source = noted_defer("a");
    int fd = sd_event_get_fd(loop);
    loop = sd_event_unref(loop);
    EQ(sd_event_source_set_floating(source, 1), 1);
    EQ(is_open(fd), 0);
    sd_event_source_unref(source);
    TEXT(notes, "a");
}

TEST(a_held_floating_source_outlives_its_loop_detached) {
    sd_event_source *source = noted_defer("a");
    sd_event_source_set_floating(source, 1);
    loop = sd_event_unref(loop);
    EQ(sd_event_source_get_event(source), NULL);
    EQ(sd_event_source_set_floating(source, 0), -ESTALE);
    TEXT(sd_event_source_get_userdata(source), "a");
    TEXT(notes, "");
    sd_event_source_unref(source);
    TEXT(notes, "a");
}

static int keep_self(sd_event_source *source, void *kept) {
    EQ(sd_event_source_get_floating(source), 1);
    *(sd_event_source **) kept = sd_event_source_ref(source);
    return 0;
}

TEST(a_callback_can_take_a_reference_to_its_floating_source) {
    sd_event_source *kept = NULL;
    OK(sd_event_add_defer(loop, NULL, keep_self, &kept));
    EQ(sd_event_run(loop, 0), 1);
    EQ(sd_event_source_set_floating(kept, 0), 1);
    EQ(sd_event_source_get_event(kept), loop);
    sd_event_source_unref(kept);
}

static int owned_fd;

static void note_closed(void *unused) {
    note(is_open(owned_fd) ? "destroyed open" : "destroyed closed");
}

static int drop_self(sd_event_source *source, int fd, uint32_t revents, void *unused) {
    sd_event_source_unref(source);
    EQ(sd_event_source_get_event(source), NULL);
    note(is_open(fd) ? "open, " : "closed, ");
    return -EIO;
}

TEST(a_source_dropped_in_its_callback_is_destroyed_after_it) {
    sd_event_source *source;
    OK(sd_event_add_io(loop, &source, owned_fd = ready_descriptor(), EPOLLIN, drop_self, NULL));
    OK(sd_event_source_set_io_fd_own(source, 1));
    sd_event_source_set_destroy_callback(source, note_closed);
    EQ(sd_event_run(loop, 0), 1);
    TEXT(notes, "open, destroyed closed");
}

static int drop_everything(sd_event_source *source, void *unused) {
    sd_event_exit(loop, 7);
    sd_event_source_unref(source);
    loop = sd_event_unref(loop);
    return 0;
}

TEST(a_callback_can_drop_the_last_reference_to_the_running_loop) {
    sd_event_source *source;
    OK(sd_event_add_defer(loop, &source, drop_everything, NULL));
    EQ(sd_event_loop(loop), 7);
}

static void drop_other(void *other) {
    note("first ");
    sd_event_source_unref(other);
    OK(sd_event_add_defer(loop, NULL, note_handler, " added"));
}

TEST(a_destroy_callback_can_drop_and_add_sources) {
    sd_event_source *source = noted_defer("unused");
    sd_event_destroy_t callback;
    TEXT(sd_event_source_set_userdata(source, noted_defer("second")), "unused");
    sd_event_source_set_destroy_callback(source, drop_other);
    EQ(sd_event_source_get_destroy_callback(source, &callback), 1);
    EQ(callback, drop_other);
    sd_event_source_unref(source);
    EQ(sd_event_run(loop, 0), 1);
    TEXT(notes, "first second added");
}

TEST(a_destroy_callback_can_be_removed) {
    sd_event_source *source = noted_defer("a");
    OK(sd_event_source_set_destroy_callback(source, NULL));
    OK(sd_event_source_get_destroy_callback(source, NULL));
    sd_event_source_unref(source);
    TEXT(notes, "");
}

TEST(an_owned_descriptor_is_closed_when_it_is_replaced) {
    sd_event_source *source;
    int first = ready_descriptor(), second = ready_descriptor(), third = ready_descriptor();
    OK(sd_event_add_io(loop, &source, first, EPOLLIN, NULL, NULL));
    OK(sd_event_source_get_io_fd_own(source));
    OK(sd_event_source_set_io_fd(source, second));
    OK(close(first));
    OK(sd_event_source_set_io_fd_own(source, 1));
    OK(sd_event_source_set_io_fd(source, second));
    EQ(sd_event_source_set_io_fd(source, first), -EBADF);
    int refused = open(".", O_RDONLY);
    EQ(sd_event_source_set_io_fd(source, refused), -EPERM);
    OK(close(refused));
    EQ(is_open(second), 1);
    OK(sd_event_source_set_io_fd(source, third));
    EQ(is_open(second), 0);
    EQ(sd_event_source_get_io_fd(source), third);
    EQ(sd_event_source_get_io_fd_own(source), 1);
    sd_event_source_unref(source);
}

TEST(an_owned_process_is_killed_and_reaped) {
    sd_event_source *source;
    pid_t pid = idle_child(), reported;
    block(SIGCHLD);
    OK(sd_event_add_child(loop, &source, pid, WEXITED, NULL, NULL));
    OK(sd_event_source_get_child_pid(source, &reported));
    EQ(reported, pid);
    EQ(sd_event_source_get_child_pidfd_own(source), 1);
    OK(sd_event_source_get_child_process_own(source));
    OK(sd_event_source_set_child_process_own(source, 1));
    EQ(sd_event_source_get_child_process_own(source), 1);
    sd_event_source_unref(source);
    EQ(waitpid(pid, NULL, WNOHANG), -1);
}

TEST(a_pidfd_is_closed_only_when_it_is_owned) {
    sd_event_source *source;
    pid_t pid = idle_child();
    block(SIGCHLD);
    OK(sd_event_add_child(loop, &source, pid, WEXITED, NULL, NULL));
    int pidfd = sd_event_source_get_child_pidfd(source);
    OK(sd_event_source_set_child_pidfd_own(source, 0));
    sd_event_source_unref(source);

    OK(sd_event_add_child_pidfd(loop, &source, pidfd, WEXITED, NULL, NULL));
    EQ(sd_event_source_get_child_pidfd(source), pidfd);
    OK(sd_event_source_get_child_pidfd_own(source));
    sd_event_source_unref(source);

    OK(sd_event_add_child_pidfd(loop, &source, pidfd, WEXITED, NULL, NULL));
    OK(sd_event_source_set_child_pidfd_own(source, 1));
    OK(sd_event_source_set_child_process_own(source, 1));
    sd_event_source_unref(source);
    EQ(is_open(pidfd), 0);
}
