/* The functions and behaviour that libsystemd 252 lacks. */
#include "check.h"

#include <linux/filter.h>
#include <linux/seccomp.h>
#include <sys/prctl.h>

TEST(exit_on_idle_ends_a_loop_with_nothing_left_to_do) {
    OK(sd_event_get_exit_on_idle(loop));
    EQ(sd_event_set_exit_on_idle(loop, 1), 1);
    EQ(sd_event_get_exit_on_idle(loop), 1);
    OK(sd_event_add_defer(loop, NULL, note_handler, "defer "));
    OK(sd_event_add_post(loop, NULL, note_handler, "post "));
    OK(sd_event_add_exit(loop, NULL, note_handler, "exit"));
    OK(sd_event_loop(loop));
    TEXT(notes, "defer post exit");
    OK(sd_event_get_exit_code(loop, NULL));
}

TEST(leaving_a_rate_limit_skips_the_expiry_callback) {
    sd_event_source *source, *post;
    OK(sd_event_add_defer(loop, &source, note_handler, "a"));
    sd_event_source_set_enabled(source, SD_EVENT_ON);
    OK(sd_event_source_set_ratelimit(source, HOUR, 1));
    OK(sd_event_source_set_ratelimit_expire_callback(source, note_handler));
    OK(sd_event_source_leave_ratelimit(source));
    while (sd_event_run(loop, 0) > 0)
        continue;
    EQ(sd_event_source_leave_ratelimit(source), 1);
    TEXT(notes, "a");
    EQ(sd_event_run(loop, 0), 1);
    TEXT(notes, "aa");
    OK(sd_event_add_post(loop, &post, NULL, NULL));
    OK(sd_event_source_leave_ratelimit(post));
    sd_event_source_unref(post);
    sd_event_source_unref(source);
}

TEST(an_inotify_source_knows_its_resolved_path) {
    sd_event_source *source;
    const char *path;
    char *here = getcwd(NULL, 0);
    OK(sd_event_add_inotify(loop, &source, ".", IN_CREATE, NULL, NULL));
    OK(sd_event_source_get_inotify_path(source, &path));
    TEXT(path, here);
    OK(sd_event_source_get_description(source, &path));
    TEXT(path, ".");
    sd_event_source_unref(source);
    OK(sd_event_add_defer(loop, &source, NULL, NULL));
    EQ(sd_event_source_get_inotify_path(source, &path), -EDOM);
    sd_event_source_unref(source);
    free(here);
}

TEST(an_inotify_source_by_path_can_float) {
    char directory[] = "floating-XXXXXX";
    OK(chdir(mkdtemp(directory)));
    OK(sd_event_add_inotify(loop, NULL, ".", IN_CREATE, NULL, (void *) 6));
    OK(mkdir("new", 0700));
    EQ(sd_event_loop(loop), 6);
}

TEST(a_child_watched_with_nowait_is_left_unreaped) {
    pid_t pid = idle_child();
    OK(sd_event_add_child(loop, NULL, pid, WEXITED | WNOWAIT, NULL, (void *) 2));
    kill(pid, SIGKILL);
    EQ(sd_event_loop(loop), 2);
    EQ(wait_status(pid), SIGKILL);
}

TEST(null_out_pointers_are_refused) {
    sd_event_source *source;
    OK(sd_event_add_defer(loop, &source, NULL, NULL));
    EQ(sd_event_get_iteration(loop, NULL), -EINVAL);
    EQ(sd_event_source_get_priority(source, NULL), -EINVAL);
    sd_event_source_unref(source);
}

TEST(a_detached_source_refuses_changes) {
    sd_event_source *source;
    OK(sd_event_add_time(loop, &source, CLOCK_MONOTONIC, NEVER, 0, NULL, NULL));
    sd_event_source_set_floating(source, 1);
    loop = sd_event_unref(loop);
    EQ(sd_event_source_set_enabled(source, SD_EVENT_ON), -ESTALE);
    EQ(sd_event_source_set_priority(source, 1), -ESTALE);
    EQ(sd_event_source_set_time(source, 1), -ESTALE);
    EQ(sd_event_source_set_time_relative(source, 1), -ESTALE);
    sd_event_source_disable_unref(source);
}

TEST(a_forked_child_is_refused_nearly_everything) {
    sd_event_source *source;
    const char *name;
    OK(sd_event_add_defer(loop, &source, NULL, "data"));
    sd_event_source_set_description(source, "name");
    pid_t pid = fork();
    if (pid == 0) {
        EQ(sd_event_ref(loop), NULL);
        EQ(sd_event_source_get_event(source), NULL);
        EQ(sd_event_source_get_userdata(source), NULL);
        EQ(sd_event_source_get_floating(source), -ECHILD);
        EQ(sd_event_source_set_destroy_callback(source, note), -ECHILD);
        EQ(sd_event_source_set_ratelimit(source, 1, 1), -ECHILD);
        OK(sd_event_source_leave_ratelimit(source));
        OK(sd_event_source_get_description(source, &name));
        _exit(0);
    }
    OK(wait_status(pid));
    sd_event_source_unref(source);
}

static const struct {
    const char *watch, *write;
    int (*add)(sd_event *, sd_event_source **, sd_event_handler_t, void *);
    int (*set_type)(sd_event_source *, const char *);
    int (*set_period)(sd_event_source *, uint64_t, uint64_t);
} resources[] = {
    { "MEMORY_PRESSURE_WATCH", "MEMORY_PRESSURE_WRITE", sd_event_add_memory_pressure,
      sd_event_source_set_memory_pressure_type, sd_event_source_set_memory_pressure_period },
    { "CPU_PRESSURE_WATCH", "CPU_PRESSURE_WRITE", sd_event_add_cpu_pressure,
      sd_event_source_set_cpu_pressure_type, sd_event_source_set_cpu_pressure_period },
    { "IO_PRESSURE_WATCH", "IO_PRESSURE_WRITE", sd_event_add_io_pressure,
      sd_event_source_set_io_pressure_type, sd_event_source_set_io_pressure_period },
};

/* Plays the service manager: listens on a socket and names it in the environment. */
static int offer_pressure(int resource) {
    struct sockaddr_un address = { AF_UNIX };
    int listener = socket(AF_UNIX, SOCK_STREAM, 0);
    char *here = getcwd(NULL, 0);
    snprintf(address.sun_path, sizeof address.sun_path, "%s/%d-%d", here, getpid(), resource);
    free(here);
    OK(bind(listener, (struct sockaddr *) &address, sizeof address));
    OK(listen(listener, 1));
    setenv(resources[resource].watch, address.sun_path, 1);
    setenv(resources[resource].write, "aGVsbG8=", 1);
    return listener;
}

static void deliver_pressure(int resource, sd_event_handler_t handler) {
    sd_event_source *source;
    char subscription[8] = "";
    int listener = offer_pressure(resource);
    OK(resources[resource].add(loop, &source, handler, "p"));
    int manager = accept(listener, NULL, NULL);
    EQ(resources[resource].set_type(source, "full"), -EBUSY);
    EQ(resources[resource].set_period(source, 1, 2), -EBUSY);
    EQ(resources[(resource + 1) % 3].set_type(source, "full"), -EDOM);
    EQ(resources[(resource + 1) % 3].set_period(source, 1, 2), -EDOM);
    OK(sd_event_run(loop, 0));
    EQ(read(manager, subscription, sizeof subscription), 5);
    TEXT(subscription, "hello");
    EQ(write(manager, "!", 1), 1);
    EQ(sd_event_run(loop, NEVER), 1);
    OK(sd_event_run(loop, 0));
    sd_event_source_unref(source);
    close(manager);
    close(listener);
}

TEST(each_kind_of_pressure_reaches_its_handler) {
    for (int resource = 0; resource < 3; resource++)
        deliver_pressure(resource, note_handler);
    TEXT(notes, "ppp");
}

TEST(a_null_pressure_handler_does_not_end_the_loop) {
    for (int resource = 0; resource < 3; resource++)
        deliver_pressure(resource, NULL);
    EQ(sd_event_get_exit_code(loop, NULL), -ENODATA);
}

TEST(a_manager_can_switch_pressure_off) {
    for (int resource = 0; resource < 3; resource++) {
        setenv(resources[resource].watch, "/dev/null", 1);
        EQ(resources[resource].add(loop, NULL, NULL, NULL), -EHOSTDOWN);
    }
}

TEST(pressure_settings_are_checked_where_the_kernel_offers_pressure) {
    for (int resource = 0; resource < 3; resource++) {
        sd_event_source *source;
        int result = resources[resource].add(loop, &source, NULL, NULL);
        if (result < 0) {
            EQ(result == -EOPNOTSUPP || result == -EACCES || result == -EROFS, 1);
            printf("%s: no pressure files (%s)\n", resources[resource].watch, strerror(-result));
            continue;
        }
        EQ(resources[resource].set_type(source, "some"), 0);
        EQ(resources[resource].set_type(source, "full"), 1);
        EQ(resources[resource].set_type(source, "most"), -EINVAL);
        EQ(resources[resource].set_type(source, NULL), -EINVAL);
        EQ(resources[resource].set_period(source, 200000, 2000000), 0);
        EQ(resources[resource].set_period(source, 100000, 2000000), 1);
        EQ(resources[resource].set_period(source, 0, 2000000), -ERANGE);
        EQ(resources[resource].set_period(source, 1, NEVER), -ERANGE);
        EQ(resources[resource].set_period(source, 3, 2), -EINVAL);
        sd_event_source_unref(source);
    }
}

static long resident_pages(void) {
    long size, resident;
    FILE *file = fopen("/proc/self/statm", "r");
    EQ(fscanf(file, "%ld %ld", &size, &resident), 2);
    fclose(file);
    return resident;
}

TEST(trimming_gives_freed_memory_back) {
    static char *blocks[1000];
    for (int i = 0; i < 1000; i++)
        blocks[i] = memset(malloc(32768), 1, 32768);
    /* The last block keeps free() from shrinking the heap by itself. */
    for (int i = 0; i < 999; i++)
        free(blocks[i]);
    long before = resident_pages();
    OK(sd_event_trim_memory());
    EQ(resident_pages() < before / 2, 1);
}

static int add_another_and_go_on(sd_event_source *source, void *text) {
    if (!notes[0]) {
        OK(sd_event_add_defer(loop, NULL, note_handler, "new "));
        OK(sd_event_source_set_enabled(source, SD_EVENT_ONESHOT));
    }
    return note_handler(source, text);
}

TEST(a_defer_source_goes_behind_one_that_it_added) {
    OK(sd_event_add_defer(loop, NULL, add_another_and_go_on, "old "));
    while (sd_event_run(loop, 0) > 0)
        continue;
    TEXT(notes, "old new old ");
}

static void refuse(unsigned call) {
    struct sock_filter filter[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, 0),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, call, 0, 1),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ERRNO | ENOSYS),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
    };
    OK(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0));
    OK(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &(struct sock_fprog) { 4, filter }));
}

TEST(a_child_source_works_without_a_pidfd) {
    sd_event_source *source;
    refuse(SYS_pidfd_open);
    OK(sd_event_add_child(loop, &source, idle_child(), WEXITED, NULL, (void *) 7));
    EQ(sd_event_source_get_child_pidfd(source), -EOPNOTSUPP);
    EQ(sd_event_source_get_child_pidfd_own(source), -EOPNOTSUPP);
    OK(sd_event_source_send_child_signal(source, SIGKILL, NULL, 0));
    EQ(sd_event_loop(loop), 7);
    EQ(wait(NULL), -1);
    sd_event_source_unref(source);
}

static int fail_with_eio(sd_event_source *source, void *userdata) {
    return -EIO;
}

TEST(failures_print_nothing) {
    int ends[2], saved = dup(2);
    OK(pipe2(ends, O_NONBLOCK));
    dup2(ends[1], 2);
    setenv("WATCHDOG_USEC", "1000000", 1);
    setenv("NOTIFY_SOCKET", "no address", 1);
    sd_event_set_signal_exit(loop, 1);
    sd_event_set_watchdog(loop, 1);
    refuse(SYS_timerfd_settime);
    sd_event_add_defer(loop, NULL, fail_with_eio, NULL);
    sd_event_add_time_relative(loop, NULL, CLOCK_MONOTONIC, 5000, 1, NULL, (void *) 7);
    int code = sd_event_loop(loop);
    dup2(saved, 2);
    EQ(code, 7);
    EQ(read(ends[0], notes, sizeof notes - 1), -1);
    close(ends[0]);
    close(ends[1]);
    close(saved);
}
