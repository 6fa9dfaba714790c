/* The interface between dagrt and a shared library whose functions are subtasks.
 * SPDX-License-Identifier: MIT OR Apache-2.0
 *
 * The least that a library needs, in C or C++:
 *
 *     #include <dagrt.h>
 *
 *     DAGRT_PLUGIN;
 *
 *     DAGRT_EXPORT int act_step(dagrt_node *node) { return 0; }
 *
 * For `symbol: act_step` in a task-set file, dagrt calls:
 *
 *     int  act_step_setup(dagrt_node *)     optional; once, on an ordinary thread
 *     int  act_step(dagrt_node *)           in every dag-job, on a real-time worker
 *     void act_step_teardown(dagrt_node *)  optional; once, on an ordinary thread
 *
 * Zero is success. No exception and no longjmp may leave these functions: in C++, wrap their bodies
 * in dagrt_try, which is at the end of this file. There is nothing to link.
 */
#ifndef DAGRT_H
#define DAGRT_H

#include <stddef.h>
#include <stdint.h>

/* A later version only appends fields to dagrt_node, and dagrt goes on loading earlier ones. */
#define DAGRT_INTERFACE_VERSION 2

#ifdef __cplusplus
#define DAGRT_EXPORT extern "C" __attribute__((visibility("default")))
#else
#define DAGRT_EXPORT __attribute__((visibility("default")))
#endif

/* Declares the version that the library was built for. Write it in exactly one source file. */
#define DAGRT_PLUGIN DAGRT_EXPORT const uint32_t dagrt_interface_version = DAGRT_INTERFACE_VERSION

#ifdef __cplusplus
extern "C" {
#endif

/* The output of a node that this one comes after. */
typedef struct dagrt_input {
    const char *name; /* that node's name */
    const void *data; /* NULL if size is 0 */
    size_t size;      /* that node's `output_bytes` */
} dagrt_input;

/* A sample of a channel. It does not change until the step returns, or until dagrt has
 * given up on the step's process and is about to kill it. */
typedef struct dagrt_sample {
    const void *data;   /* aligned to 64 bytes; NULL if the channel's size is 0 */
    uint64_t number;    /* counts the channel's samples, from 1 */
    uint64_t origin_ns; /* the release that its data stems from, on CLOCK_MONOTONIC */
} dagrt_sample;

#define DAGRT_NEVER_WRITTEN 0 /* the channel has had no sample yet */
#define DAGRT_STALE 1         /* it has had none since the task last read it */
#define DAGRT_FRESH 2

/* A channel in the node's `reads`. All but `name` and `size` is only for a step. */
typedef struct dagrt_reader {
    const char *name;
    size_t size; /* the channel's `bytes` */
    int freshness;
    const void *data;            /* the newest of `samples`, or NULL if there is none */
    const dagrt_sample *samples; /* oldest first */
    size_t count; /* what a queue had; otherwise 1, with zeroes if it was never written */
} dagrt_reader;

/* A channel in the node's `writes`. All but `name` and `size` is only for a step. What a step has
 * filled in is published if it succeeds. */
typedef struct dagrt_writer {
    const char *name;
    size_t size;         /* the channel's `bytes` */
    void *data;          /* the first of `drafts` */
    void *const *drafts; /* aligned to 64 bytes; each holds some older sample, or zeroes */
    size_t room;         /* how many drafts there are: the channel's `queue`, or 1 */
    size_t count;        /* how many to publish; it is 1 at each call, and a step may change it */
} dagrt_writer;

#define DAGRT_ERROR 0
#define DAGRT_WARN 1
#define DAGRT_INFO 2
#define DAGRT_DEBUG 3

/* One node of one task. Its three functions get the same object, never at the same time. It and
 * all that it points to stay in place from set-up to tear-down, except samples, drafts, and in a
 * pipeline the outputs that a later stage reads. Write only to `state`, `error`, `release_fd`, a
 * writer's `count`, and the bytes of `output` and of drafts. */
typedef struct dagrt_node {
    void *state; /* the library's own; NULL until it is set */

    const char *task;   /* the task's name */
    const char *name;   /* the node's name */
    const char *config; /* the node's `config`, or "" */
    const char *folder; /* the task-set file's folder, for paths in `config` */

    const dagrt_input *inputs; /* one for each name in `after`, in that order */
    size_t input_count;
    void *output;       /* aligned to 64 bytes; zeroed at first, then as the last call left it */
    size_t output_size; /* the node's `output_bytes`; output is NULL if this is 0 */

    uint64_t job;         /* in a step: the dag-job's number, from 0; a skip leaves a gap */
    uint64_t release_ns;  /* in a step: the nominal release, on CLOCK_MONOTONIC */
    uint64_t deadline_ns; /* in a step: the absolute deadline, on CLOCK_MONOTONIC */

    /* Not zero once a removal or a shutdown has run out of time for this dag-job. A long loop
     * should ask now and then, on the thread that the step was called on, and return. */
    int (*is_cancelled)(const struct dagrt_node *node);
    const void *reserved;

    char error[256]; /* empty at each call; a function that fails may say why here */

    /* From version 2. */

    const dagrt_reader *reads; /* one for each name in `reads`, in that order */
    size_t read_count;
    dagrt_writer *writes; /* one for each name in `writes`, in that order */
    size_t write_count;

    /* -1 at first. In a task with `release: descriptor`, a set-up puts a descriptor here, and the
     * task is released whenever that is readable. The library reads it and closes it. */
    int release_fd;

    /* Logs up to 255 bytes of `text`. In a step it neither allocates nor waits, and drops the line if
     * there is no room. Call it on the thread that the function was called on. */
    void (*log_line)(const struct dagrt_node *node, int level, const char *text);
} dagrt_node;

#ifdef __cplusplus
}
#endif

#if defined(__cplusplus) && __cplusplus >= 201103L && defined(__cpp_exceptions)
/* The header may be included inside an `extern "C"` block. */
extern "C++" {
#include <exception>
#include <type_traits>

namespace dagrt_detail {
template <class Body> int status_of(Body &body, std::true_type) { return body(), 0; }
template <class Body> int status_of(Body &body, std::false_type) { return body(); }

inline int fail(dagrt_node *node, const char *why) noexcept {
    size_t length = 0;
    for (; why && why[length] && length + 1 < sizeof node->error; length++) {
        node->error[length] = why[length];
    }
    node->error[length] = 0;
    return -1;
}
}

/* Calls `body`, which returns a status or nothing. An exception that leaves it becomes the status -1,
 * with its what() in `error`:
 *
 *     DAGRT_EXPORT int act_step_setup(dagrt_node *node) {
 *         return dagrt_try(node, [&] { node->state = new Filter(std::stoi(node->config)); });
 *     }
 */
template <class Body> int dagrt_try(dagrt_node *node, Body &&body) noexcept {
    try {
        return dagrt_detail::status_of(body, std::is_void<decltype(body())>());
    } catch (const std::exception &error) {
        return dagrt_detail::fail(node, error.what());
    } catch (...) {
        return dagrt_detail::fail(node, "an exception that is no std::exception");
    }
}
}
#endif

#endif
