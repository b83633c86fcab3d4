/* SPDX-License-Identifier: MIT OR Apache-2.0
 *
 * The sd-event API as libsdev_event.so implements it. sd-event(3) and the pages it names apply.
 *
 * A function that returns int gives a negative errno on failure. Times are microseconds, and UINT64_MAX
 * is "never". Strict ISO modes of the compiler need _POSIX_C_SOURCE=200809L.
 */
#ifndef SDEV_EVENT_H
#define SDEV_EVENT_H

#include <signal.h>
#include <stdint.h>
#include <sys/epoll.h>
#include <sys/inotify.h>
#include <sys/signalfd.h>
#include <sys/types.h>
#include <sys/wait.h>
#include <time.h>

#ifdef __cplusplus
extern "C" {
#endif

/* <systemd/sd-bus.h> and others include <systemd/sd-event.h>, which defines the same names. Sharing its
 * include guard lets the two headers come in either order. */
#ifndef foosdeventhfoo
#define foosdeventhfoo
#define SDEV_EVENT_DEFINES_TYPES

typedef struct sd_event sd_event;
typedef struct sd_event_source sd_event_source;

/* Stands for the thread's default loop, if there is one. */
#define SD_EVENT_DEFAULT ((sd_event *) 1)

/* ORed into a signal number, blocks the signal for as long as the source lives. */
#define SD_EVENT_SIGNAL_PROCMASK (1 << 30)

enum {
    SD_EVENT_ONESHOT = -1,
    SD_EVENT_OFF = 0,
    SD_EVENT_ON = 1
};

enum {
    SD_EVENT_INITIAL = 0,
    SD_EVENT_ARMED = 1,
    SD_EVENT_PENDING = 2,
    SD_EVENT_RUNNING = 3,
    SD_EVENT_EXITING = 4,
    SD_EVENT_FINISHED = 5,
    SD_EVENT_PREPARING = 6
};

/* Any int64_t is a priority. Smaller runs first. */
enum {
    SD_EVENT_PRIORITY_IMPORTANT = -100,
    SD_EVENT_PRIORITY_NORMAL = 0,
    SD_EVENT_PRIORITY_IDLE = 100
};

/* A handler that returns a negative value is switched off. */
typedef int (*sd_event_handler_t)(sd_event_source *source, void *userdata);
typedef int (*sd_event_io_handler_t)(sd_event_source *source, int fd, uint32_t revents, void *userdata);
typedef int (*sd_event_time_handler_t)(sd_event_source *source, uint64_t deadline, void *userdata);
typedef int (*sd_event_signal_handler_t)(sd_event_source *source, const struct signalfd_siginfo *info,
                                         void *userdata);
typedef int (*sd_event_child_handler_t)(sd_event_source *source, const siginfo_t *info, void *userdata);
typedef int (*sd_event_inotify_handler_t)(sd_event_source *source, const struct inotify_event *event,
                                          void *userdata);
typedef void (*sd_event_destroy_t)(void *userdata);
#endif

/* Loops. The unref functions accept NULL and return NULL. */
int sd_event_new(sd_event **ret);
int sd_event_default(sd_event **ret);
sd_event *sd_event_ref(sd_event *loop);
sd_event *sd_event_unref(sd_event *loop);

/* Running: to the end, one iteration, or one phase of an iteration. */
int sd_event_loop(sd_event *loop);
int sd_event_run(sd_event *loop, uint64_t timeout);
int sd_event_prepare(sd_event *loop);
int sd_event_wait(sd_event *loop, uint64_t timeout);
int sd_event_dispatch(sd_event *loop);

/* Ending. */
int sd_event_exit(sd_event *loop, int code);
int sd_event_get_exit_code(sd_event *loop, int *ret);
int sd_event_set_signal_exit(sd_event *loop, int on);
int sd_event_get_exit_on_idle(sd_event *loop);
int sd_event_set_exit_on_idle(sd_event *loop, int on);

/* Properties of a loop. */
int sd_event_now(sd_event *loop, clockid_t clock, uint64_t *ret);
int sd_event_get_fd(sd_event *loop);
int sd_event_get_state(sd_event *loop);
int sd_event_get_iteration(sd_event *loop, uint64_t *ret);
int sd_event_get_tid(sd_event *loop, pid_t *ret);
int sd_event_get_watchdog(sd_event *loop);
int sd_event_set_watchdog(sd_event *loop, int on);

/* Sources of every kind.
 *
 * In each sd_event_add_* function, a NULL ret makes a floating source, which the loop owns. A NULL handler
 * ends the loop with (int) (intptr_t) userdata as the code, except for exit and pressure sources. */
sd_event_source *sd_event_source_ref(sd_event_source *source);
sd_event_source *sd_event_source_unref(sd_event_source *source);
sd_event_source *sd_event_source_disable_unref(sd_event_source *source);
sd_event *sd_event_source_get_event(sd_event_source *source);
int sd_event_source_get_floating(sd_event_source *source);
int sd_event_source_set_floating(sd_event_source *source, int on);
void *sd_event_source_get_userdata(sd_event_source *source);
void *sd_event_source_set_userdata(sd_event_source *source, void *userdata);
int sd_event_source_get_destroy_callback(sd_event_source *source, sd_event_destroy_t *ret);
int sd_event_source_set_destroy_callback(sd_event_source *source, sd_event_destroy_t callback);
int sd_event_source_get_description(sd_event_source *source, const char **ret);
int sd_event_source_set_description(sd_event_source *source, const char *description);
int sd_event_source_get_enabled(sd_event_source *source, int *ret);
int sd_event_source_set_enabled(sd_event_source *source, int mode);
int sd_event_source_get_priority(sd_event_source *source, int64_t *ret);
int sd_event_source_set_priority(sd_event_source *source, int64_t priority);
int sd_event_source_get_exit_on_failure(sd_event_source *source);
int sd_event_source_set_exit_on_failure(sd_event_source *source, int on);
int sd_event_source_get_pending(sd_event_source *source);
int sd_event_source_set_prepare(sd_event_source *source, sd_event_handler_t callback);

/* Rate limits: at most burst callbacks in each interval. */
int sd_event_source_get_ratelimit(sd_event_source *source, uint64_t *ret_interval, unsigned *ret_burst);
int sd_event_source_set_ratelimit(sd_event_source *source, uint64_t interval, unsigned burst);
int sd_event_source_set_ratelimit_expire_callback(sd_event_source *source, sd_event_handler_t callback);
int sd_event_source_is_ratelimited(sd_event_source *source);
int sd_event_source_leave_ratelimit(sd_event_source *source);

/* Descriptors. The events are EPOLL* flags. */
int sd_event_add_io(sd_event *loop, sd_event_source **ret, int fd, uint32_t events,
                    sd_event_io_handler_t handler, void *userdata);
int sd_event_source_get_io_fd(sd_event_source *source);
int sd_event_source_set_io_fd(sd_event_source *source, int fd);
int sd_event_source_get_io_fd_own(sd_event_source *source);
int sd_event_source_set_io_fd_own(sd_event_source *source, int own);
int sd_event_source_get_io_events(sd_event_source *source, uint32_t *ret);
int sd_event_source_set_io_events(sd_event_source *source, uint32_t events);
int sd_event_source_get_io_revents(sd_event_source *source, uint32_t *ret);

/* Timers. One fires between its deadline and accuracy later. An accuracy of 0 means 250 ms. */
int sd_event_add_time(sd_event *loop, sd_event_source **ret, clockid_t clock, uint64_t deadline,
                      uint64_t accuracy, sd_event_time_handler_t handler, void *userdata);
int sd_event_add_time_relative(sd_event *loop, sd_event_source **ret, clockid_t clock, uint64_t delay,
                               uint64_t accuracy, sd_event_time_handler_t handler, void *userdata);
int sd_event_source_get_time(sd_event_source *source, uint64_t *ret);
int sd_event_source_set_time(sd_event_source *source, uint64_t deadline);
int sd_event_source_set_time_relative(sd_event_source *source, uint64_t delay);
int sd_event_source_get_time_accuracy(sd_event_source *source, uint64_t *ret);
int sd_event_source_set_time_accuracy(sd_event_source *source, uint64_t accuracy);
int sd_event_source_get_time_clock(sd_event_source *source, clockid_t *ret);

/* Signals, which must be blocked. */
int sd_event_add_signal(sd_event *loop, sd_event_source **ret, int signo, sd_event_signal_handler_t handler,
                        void *userdata);
int sd_event_source_get_signal(sd_event_source *source);

/* Children. The options are WEXITED, WSTOPPED, WCONTINUED and WNOWAIT. */
int sd_event_add_child(sd_event *loop, sd_event_source **ret, pid_t pid, int options,
                       sd_event_child_handler_t handler, void *userdata);
int sd_event_add_child_pidfd(sd_event *loop, sd_event_source **ret, int pidfd, int options,
                             sd_event_child_handler_t handler, void *userdata);
int sd_event_source_get_child_pid(sd_event_source *source, pid_t *ret);
int sd_event_source_get_child_pidfd(sd_event_source *source);
int sd_event_source_get_child_pidfd_own(sd_event_source *source);
int sd_event_source_set_child_pidfd_own(sd_event_source *source, int own);
int sd_event_source_get_child_process_own(sd_event_source *source);
int sd_event_source_set_child_process_own(sd_event_source *source, int own);
int sd_event_source_send_child_signal(sd_event_source *source, int signo, const siginfo_t *info, unsigned flags);

/* File changes. The mask is made of IN_* flags. */
int sd_event_add_inotify(sd_event *loop, sd_event_source **ret, const char *path, uint32_t mask,
                         sd_event_inotify_handler_t handler, void *userdata);
int sd_event_add_inotify_fd(sd_event *loop, sd_event_source **ret, int fd, uint32_t mask,
                            sd_event_inotify_handler_t handler, void *userdata);
int sd_event_source_get_inotify_mask(sd_event_source *source, uint32_t *ret);
int sd_event_source_get_inotify_path(sd_event_source *source, const char **ret);

/* Work for the next iteration, for after any other source has run, and for the end of the loop. */
int sd_event_add_defer(sd_event *loop, sd_event_source **ret, sd_event_handler_t handler, void *userdata);
int sd_event_add_post(sd_event *loop, sd_event_source **ret, sd_event_handler_t handler, void *userdata);
int sd_event_add_exit(sd_event *loop, sd_event_source **ret, sd_event_handler_t handler, void *userdata);

/* Pressure. The type is "some" or "full". A NULL handler trims memory under memory pressure, and does
 * nothing under the other two. */
int sd_event_add_memory_pressure(sd_event *loop, sd_event_source **ret, sd_event_handler_t handler,
                                 void *userdata);
int sd_event_add_cpu_pressure(sd_event *loop, sd_event_source **ret, sd_event_handler_t handler, void *userdata);
int sd_event_add_io_pressure(sd_event *loop, sd_event_source **ret, sd_event_handler_t handler, void *userdata);
int sd_event_source_set_memory_pressure_type(sd_event_source *source, const char *type);
int sd_event_source_set_cpu_pressure_type(sd_event_source *source, const char *type);
int sd_event_source_set_io_pressure_type(sd_event_source *source, const char *type);
int sd_event_source_set_memory_pressure_period(sd_event_source *source, uint64_t threshold, uint64_t window);
int sd_event_source_set_cpu_pressure_period(sd_event_source *source, uint64_t threshold, uint64_t window);
int sd_event_source_set_io_pressure_period(sd_event_source *source, uint64_t threshold, uint64_t window);
int sd_event_trim_memory(void);

#ifdef SDEV_EVENT_DEFINES_TYPES
#undef SDEV_EVENT_DEFINES_TYPES

/* For __attribute__((cleanup(...))). */
static __inline__ void sd_event_unrefp(sd_event **loop) {
    sd_event_unref(*loop);
}

static __inline__ void sd_event_source_unrefp(sd_event_source **source) {
    sd_event_source_unref(*source);
}

static __inline__ void sd_event_source_disable_unrefp(sd_event_source **source) {
    sd_event_source_disable_unref(*source);
}
#endif

#ifdef __cplusplus
}
#endif

#endif
