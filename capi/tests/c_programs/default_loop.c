/* The thread's default loop, other threads, and forks. */
#include "check.h"

TEST(the_default_loop_is_shared_while_it_has_references) {
    sd_event *first, *second;
    OK(sd_event_default(NULL));
    EQ(sd_event_default(&first), 1);
    EQ(sd_event_default(&second), 0);
    EQ(first, second);
    sd_event_unref(first);
    EQ(sd_event_default(NULL), 1);
    sd_event_unref(second);
    OK(sd_event_default(NULL));
}

TEST(the_default_constant_finds_a_loop_but_never_makes_one) {
    sd_event *made;
    EQ(sd_event_get_state(SD_EVENT_DEFAULT), -ENOPKG);
    EQ(sd_event_add_defer(SD_EVENT_DEFAULT, NULL, NULL, NULL), -ENOPKG);
    EQ(sd_event_default(&made), 1);
    EQ(sd_event_get_fd(SD_EVENT_DEFAULT), sd_event_get_fd(made));
    OK(sd_event_add_defer(SD_EVENT_DEFAULT, NULL, NULL, (void *) 3));
    EQ(sd_event_loop(SD_EVENT_DEFAULT), 3);
    EQ(sd_event_get_state(made), SD_EVENT_FINISHED);
    sd_event_unref(made);
    EQ(sd_event_exit(SD_EVENT_DEFAULT, 0), -ENOPKG);
}

TEST(only_a_default_loop_has_a_thread) {
    sd_event *made;
    pid_t tid;
    EQ(sd_event_get_tid(loop, &tid), -ENXIO);
    EQ(sd_event_default(&made), 1);
    OK(sd_event_get_tid(made, &tid));
    EQ(tid, syscall(SYS_gettid));
    sd_event_unref(made);
}

static void on_another_thread(void *(*function)(void *), void *argument) {
    pthread_t thread;
    OK(pthread_create(&thread, NULL, function, argument));
    OK(pthread_join(thread, NULL));
}

static void *use_foreign_default(void *foreign) {
    OK(sd_event_default(NULL));
    EQ(sd_event_run(foreign, 0), -EREMOTEIO);
    return NULL;
}

TEST(a_default_loop_runs_only_on_its_thread) {
    sd_event *made;
    EQ(sd_event_default(&made), 1);
    on_another_thread(use_foreign_default, made);
    sd_event_unref(made);
}

static void *finish(void *source) {
    EQ(sd_event_loop(loop), 5);
    sd_event_source_unref(source);
    loop = sd_event_unref(loop);
    return NULL;
}

TEST(any_other_loop_can_move_to_another_thread) {
    sd_event_source *source;
    OK(sd_event_add_time_relative(loop, &source, CLOCK_MONOTONIC, 1000, 1, NULL, (void *) 5));
    on_another_thread(finish, source);
}

TEST(a_forked_child_cannot_use_the_loop_or_harm_the_parent) {
    sd_event_source *io, *child;
    uint64_t value;
    pid_t watched = idle_child();
    block(SIGCHLD);
    OK(sd_event_add_io(loop, &io, ready_descriptor(), EPOLLIN, NULL, (void *) 9));
    sd_event_source_set_io_fd_own(io, 1);
    OK(sd_event_add_child(loop, &child, watched, WEXITED, NULL, "destroyed"));
    sd_event_source_set_child_process_own(child, 1);
    sd_event_source_set_destroy_callback(child, note);

    pid_t pid = fork();
    if (pid == 0) {
        EQ(sd_event_run(loop, 0), -ECHILD);
        EQ(sd_event_get_fd(loop), -ECHILD);
        EQ(sd_event_get_state(loop), -ECHILD);
        EQ(sd_event_get_iteration(loop, &value), -ECHILD);
        EQ(sd_event_now(loop, CLOCK_MONOTONIC, &value), -ECHILD);
        EQ(sd_event_exit(loop, 0), -ECHILD);
        EQ(sd_event_add_defer(loop, NULL, NULL, NULL), -ECHILD);
        EQ(sd_event_source_set_enabled(io, SD_EVENT_OFF), -ECHILD);
        EQ(sd_event_source_get_enabled(io, NULL), -ECHILD);
        EQ(sd_event_source_get_io_fd(io), -ECHILD);
        EQ(sd_event_source_set_description(io, "name"), -ECHILD);
        EQ(sd_event_source_send_child_signal(child, SIGKILL, NULL, 0), -ECHILD);
        sd_event_source_disable_unref(io);
        sd_event_source_unref(child);
        TEXT(notes, "destroyed");
        sd_event_unref(loop);

        OK(sd_event_new(&loop));
        OK(sd_event_add_defer(loop, NULL, NULL, (void *) 4));
        EQ(sd_event_loop(loop), 4);
        _exit(0);
    }
    OK(wait_status(pid));
    OK(waitpid(watched, NULL, WNOHANG));
    EQ(sd_event_loop(loop), 9);
    sd_event_source_unref(io);
    sd_event_source_unref(child);
}
