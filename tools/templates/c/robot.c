/* The code of the nodes in robot.yaml. A step returns 0, or else fails its dag-job. It should not
 * allocate or wait: do that in its set-up. */

#include <stdio.h>

#include "dagrt.h"

DAGRT_PLUGIN;

/* Called once, before the first step. */
DAGRT_EXPORT int sense_setup(dagrt_node *node) {
    if (node->output_size == sizeof(double)) return 0;
    snprintf(node->error, 255, "it needs `output_bytes: %zu`", sizeof(double));
    return -1;
}

/* The output starts as zeroes, and then holds what the last step has left. */
DAGRT_EXPORT int sense(dagrt_node *node) {
    double *speed = node->output;
    *speed += 0.1 * (1.0 - *speed);
    return 0;
}

DAGRT_EXPORT int act_setup(dagrt_node *node) {
    if (node->input_count == 1 && node->inputs[0].size == sizeof(double)) return 0;
    snprintf(node->error, 255, "it needs a speed as its one input");
    return -1;
}

DAGRT_EXPORT int act(dagrt_node *node) {
    const double *speed = node->inputs[0].data;
    if (node->job % 20 == 0) {
        char line[64];
        snprintf(line, sizeof line, "torque %d%%", (int)(100 * (1.0 - *speed)));
        node->log_line(node, DAGRT_INFO, line);
    }
    return 0;
}
