/* A test harness: each TEST runs in a process of its own, with a new loop, and must leave no descriptor open. */
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/un.h>
#include <unistd.h>

#include <sdev-event.h>

#define NEVER UINT64_MAX
#define HOUR UINT64_C(3600000000)

#define EQ(found, expected) check_equal((intptr_t) (found), (intptr_t) (expected), #found, __FILE__, __LINE__)
#define OK(call) EQ(call, 0)
#define TEXT(found, expected) check_text(found, expected, __FILE__, __LINE__)

static inline void check_equal(long found, long expected, const char *what, const char *file, int line) {
    if (found == expected)
        return;
    fprintf(stderr, "%s:%d: %s is %ld, not %ld\n", file, line, what, found, expected);
    _exit(1);
}

static inline void check_text(const char *found, const char *expected, const char *file, int line) {
    if (strcmp(found, expected) == 0)
        return;
    fprintf(stderr, "%s:%d: \"%s\" is not \"%s\"\n", file, line, found, expected);
    _exit(1);
}

/* A test that frees the loop sets this to NULL. */
static sd_event *loop;

/* What callbacks have noted, in order. */
static char notes[256];

static inline void note(void *text) {
    strcat(notes, text);
}

static inline int note_handler(sd_event_source *source, void *text) {
    note(text);
    return 0;
}

static inline int is_open(int fd) {
    return fcntl(fd, F_GETFD) >= 0;
}

static inline int open_descriptors(void) {
    int count = 0;
    for (int fd = 0; fd < 256; fd++)
        count += is_open(fd);
    return count;
}

/* The read end of a pipe whose writer has gone. */
static inline int ready_descriptor(void) {
    int ends[2];
    OK(pipe(ends));
    close(ends[1]);
    return ends[0];
}

static inline void block(int signo) {
    sigset_t set;
    sigemptyset(&set);
    sigaddset(&set, signo);
    OK(sigprocmask(SIG_BLOCK, &set, NULL));
}

static inline int is_blocked(int signo) {
    sigset_t set;
    OK(sigprocmask(SIG_BLOCK, NULL, &set));
    return sigismember(&set, signo);
}

/* A child that ends by itself only if the test has failed to end it. */
static inline pid_t idle_child(void) {
    pid_t pid = fork();
    if (pid == 0) {
        sleep(60);
        _exit(0);
    }
    return pid;
}

static inline int wait_status(pid_t pid) {
    int status;
    EQ(waitpid(pid, &status, 0), pid);
    return status;
}

static int tests, failures;

static void run_test(const char *name, void (*test)(void)) {
    pid_t pid = fork();
    if (pid == 0) {
        int before = open_descriptors();
        alarm(60);
        OK(sd_event_new(&loop));
        test();
        sd_event_unref(loop);
        EQ(open_descriptors(), before);
        exit(0);
    }
    int status = wait_status(pid);
    if (status != 0)
        fprintf(stderr, "FAILED: %s, with wait status %d\n", name, status);
    tests++;
    failures += status != 0;
}

#define TEST(name) \
    static void name(void); \
    __attribute__((constructor)) static void run_##name(void) { run_test(#name, name); } \
    static void name(void)

int main(void) {
    return tests == 0 || failures > 0;
}
