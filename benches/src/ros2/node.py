"""The node of jitter.rs in rclpy, and the flood that both get.

node.py flood
node.py EXECUTOR PRIORITY PERIOD HEAVY RUN
"""

import hashlib
import json
import os
import signal
import sys
import threading
import time
from typing import Any

import numpy
import rclpy
from geometry_msgs.msg import Twist
from rclpy import executors
from rclpy.callback_groups import MutuallyExclusiveCallbackGroup as Group
from rclpy.qos import qos_profile_sensor_data
from rclpy.serialization import serialize_message
from sensor_msgs.msg import LaserScan

RAYS = 1080


def flood() -> None:
    """Publishes until its input is closed."""
    rclpy.init()
    publisher = rclpy.create_node("flood").create_publisher(
        LaserScan, "scan", qos_profile_sensor_data
    )
    scan = serialize_message(LaserScan(ranges=[1.0] * RAYS))
    reader = threading.Thread(target=sys.stdin.read)
    reader.start()
    while reader.is_alive():
        publisher.publish(scan)


def measure(name: str, priority: int, period: float, heavy: float, run: float) -> None:
    """Prints when each control step began, and how many scans there were."""
    signal.alarm(int(run) + 60)
    rclpy.init()
    node = rclpy.create_node("measured")
    publisher = node.create_publisher(Twist, "cmd_vel", 10)
    starts: list[float] = []
    nearest: list[float] = []
    command, block = Twist(), bytes(1 << 18)

    def control() -> None:
        starts.append(time.monotonic())
        publisher.publish(command)

    def work() -> None:
        # Hashing lets go of the interpreter's lock, as native code in a real callback would.
        end = time.thread_time() + heavy
        while time.thread_time() < end:
            hashlib.md5(block)

    def look(scan: Any) -> None:
        nearest.append(float(numpy.min(scan.ranges)))

    node.create_subscription(
        LaserScan, "scan", look, qos_profile_sensor_data, callback_group=Group()
    )
    while not node.count_publishers("scan"):
        time.sleep(0.01)
    node.create_timer(period, control, Group())
    node.create_timer(0.1, work, Group())
    # A thread for each callback group.
    options = {"num_threads": 3} if name == "MultiThreadedExecutor" else {}
    executor = getattr(executors, name)(**options)
    executor.add_node(node)

    def report() -> None:
        print(json.dumps([starts[:], len(nearest)]), flush=True)
        os._exit(0)

    threading.Timer(run, report).start()
    if priority:
        os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(priority))
    executor.spin()


if __name__ == "__main__":
    if sys.argv[1] == "flood":
        flood()
    else:
        measure(sys.argv[1], int(sys.argv[2]), *map(float, sys.argv[3:]))
