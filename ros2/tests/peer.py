"""A real ROS 2 node that does as each line of JSON on its input says, and answers in JSON.

Every command has one line as its answer. A message that it hears is a line with `heard`.
"""

import importlib
import itertools
import json
import os
import sys
import threading
from collections.abc import Iterator
from typing import Any

import rclpy
from rclpy.executors import SingleThreadedExecutor
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from rclpy.serialization import serialize_message

Json = dict[str, Any]
OUTPUT = threading.Lock()


def say(line: Json) -> None:
    with OUTPUT:
        print(json.dumps(line), flush=True)


def message_type(name: str) -> Any:
    package, *_, own = name.split("/")
    return getattr(importlib.import_module(f"{package}.msg"), own)


def filled(kind: str, numbers: Iterator[int]) -> Any:
    """A value of a field's type in which no two neighbours are alike."""
    if kind.startswith("sequence<"):
        return [filled(kind[len("sequence<") : -1], numbers) for _ in range(3)]
    if kind.endswith("]"):
        item, length = kind[:-1].split("[")
        return [filled(item, numbers) for _ in range(int(length))]
    if "/" in kind:
        fields = message_type(kind).get_fields_and_field_types()
        return message_type(kind)(**{name: filled(own, numbers) for name, own in fields.items()})
    number = next(numbers)
    special = {"string": f"é{'x' * number}", "octet": bytes([number])}
    return special.get(kind, -number - 0.25 if kind in ("float", "double") else number)


def plain(value: Any) -> Any:
    if hasattr(value, "get_fields_and_field_types"):
        return {name: plain(getattr(value, name)) for name in value.get_fields_and_field_types()}
    if isinstance(value, bytes):
        return value[0]
    if isinstance(value, list):
        return [plain(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value


def profile(qos: str) -> Any:
    return QoSProfile(
        depth=100,
        reliability=ReliabilityPolicy["BEST_EFFORT" if qos == "best-effort" else "RELIABLE"],
        durability=DurabilityPolicy["TRANSIENT_LOCAL" if qos == "latched" else "VOLATILE"],
    )


class Peer:
    def __init__(self) -> None:
        self.node = rclpy.create_node("peer")
        self.publishers: dict[str, tuple[Any, str]] = {}

    def advertise(self, topic: str, kind: str, qos: str) -> None:
        publisher = self.node.create_publisher(message_type(kind), topic, profile(qos))
        self.publishers[topic] = (publisher, kind)

    def subscribe(self, topic: str, kind: str, qos: str) -> None:
        def hear(message: Any) -> None:
            say({"heard": topic, "message": plain(message)})

        self.node.create_subscription(message_type(kind), topic, hear, profile(qos))

    def listeners(self, topic: str) -> int:
        return int(self.publishers[topic][0].get_subscription_count())

    def message(self, topic: str, fields: Json) -> Any:
        message = filled(self.publishers[topic][1], itertools.count(1))
        for name, value in fields.items():
            setattr(message, name, value)
        return message

    def send(self, topic: str, fields: Json) -> Any:
        message = self.message(topic, fields)
        self.publishers[topic][0].publish(message)
        return plain(message)

    def send_bytes(self, topic: str, data: list[int]) -> None:
        self.publishers[topic][0].publish(bytes(data))

    def flood(self, topic: str, fields: Json) -> None:
        publisher, data = self.publishers[topic][0], serialize_message(self.message(topic, fields))

        def pour() -> None:
            while True:
                publisher.publish(data)

        threading.Thread(target=pour, daemon=True).start()

    def publishing_nodes(self, topic: str) -> list[list[str]]:
        found = self.node.get_publishers_info_by_topic(topic)
        return [[it.node_namespace, it.node_name, it.topic_type] for it in found]

    def knows(self, node: str) -> bool:
        return node in self.node.get_node_names()

    def leave(self) -> None:
        for publisher, _ in self.publishers.values():
            self.node.destroy_publisher(publisher)


def main() -> None:
    rclpy.init()
    peer, executor = Peer(), SingleThreadedExecutor()
    executor.add_node(peer.node)
    threading.Thread(target=executor.spin, daemon=True).start()
    for line in sys.stdin:
        name, *arguments = json.loads(line)
        say({"answer": getattr(peer, name)(*arguments)})
    os._exit(0)


if __name__ == "__main__":
    main()
