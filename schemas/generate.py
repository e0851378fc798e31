"""Writes this folder's documents from the types: `make schemas`."""

import json
import re
from pathlib import Path
from typing import Any, NamedTuple

import msgspec

from heartward.console.app import openapi_document
from heartward.messages.findings import Findings
from heartward.messages.gateway import Channel, Command, GatewayStatus, Receipt, Uplink
from heartward.messages.json_readings import JsonReadings
from heartward.messages.names import ID_RULE
from heartward.messages.pipeline import DeadLetter, Readings, Topic
from heartward.messages.webhooks import Webhook

FOLDER = Path(__file__).parent
MESSAGE_PACK = "application/vnd.msgpack"


class Route(NamedTuple):
    channel: Channel | Topic
    message: type
    sender: str
    description: str

    @property
    def name(self) -> str:
        return f"{'mqtt' if isinstance(self.channel, Channel) else 'kafka'}_{self.channel.name.lower()}"


ROUTES = [
    Route(Channel.LIVE, Uplink, "bridge", "The newest readings, at QoS 0."),
    Route(Channel.BACKLOG, Uplink, "bridge", "Readings from the spool that no receipt has named, at QoS 0."),
    Route(Channel.STATUS, GatewayStatus, "bridge", "The gateway and its nodes; also its last will."),
    Route(Channel.JSON, JsonReadings, "any other device", "Readings as JSON. Use QoS 1."),
    Route(Channel.RECEIPTS, Receipt, "ingest", "What the gateway may delete from its spool."),
    Route(Channel.COMMANDS, Command, "ingest", "Orders for nodes."),
    Route(Topic.READINGS, Readings, "ingest", "Live readings. A patient's partition is CRC-32 of the id, modulo."),
    Route(Topic.BACKLOG, Readings, "ingest", "Readings that arrived late, partitioned likewise."),
    Route(Topic.FINDINGS, Findings, "worker", "What the analysis found, partitioned likewise."),
    Route(Topic.DEAD_LETTERS, DeadLetter, "any service", "Messages that could not be used, each with its reason."),
]


def json_schema(message: type) -> dict[str, Any]:
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **msgspec.json.schema(message)}


def asyncapi() -> dict[str, Any]:
    messages = list(dict.fromkeys(route.message for route in ROUTES))
    _, components = msgspec.json.schema_components(messages, ref_template="#/components/schemas/{name}")
    return {
        "asyncapi": "3.0.0",
        "info": {
            "title": "Heartward's topics",
            "version": "1",
            "description": "In MessagePack, what a schema calls a base64 string is plain binary.",
        },
        "servers": {
            "mqtt": {"host": "localhost:8883", "protocol": "secure-mqtt", "protocolVersion": "5"},
            "kafka": {"host": "kafka:9092", "protocol": "kafka"},
        },
        "channels": {route.name: _channel(route) for route in ROUTES},
        "operations": {
            f"send_{route.name}": {
                "action": "send",
                "summary": f"By {route.sender}.",
                "channel": _ref("channels", route.name),
            }
            for route in ROUTES
        },
        "components": {
            "messages": {
                message.__name__: {
                    "contentType": "application/json" if message is JsonReadings else MESSAGE_PACK,
                    "payload": _ref("components/schemas", message.__name__),
                }
                for message in messages
            },
            "schemas": _as_draft_7(components),
        },
    }


def _channel(route: Route) -> dict[str, Any]:
    if isinstance(route.channel, Channel):
        server, address, parameters = "mqtt", route.channel.topic("{gateway}"), {"gateway": {"description": ID_RULE}}
    else:
        server, address, parameters = "kafka", f"{{prefix}}.{route.channel}", {"prefix": {"default": "heartward"}}
    return {
        "address": address,
        "description": route.description,
        "parameters": parameters,
        "servers": [_ref("servers", server)],
        "messages": {route.message.__name__: _ref("components/messages", route.message.__name__)},
    }


def _ref(section: str, name: str) -> dict[str, str]:
    return {"$ref": f"#/{section}/{name}"}


def _as_draft_7(schema: Any) -> Any:
    """AsyncAPI's dialect spells a tuple the older way."""
    if isinstance(schema, list):
        return [_as_draft_7(each) for each in schema]
    if not isinstance(schema, dict):
        return schema
    names = {"prefixItems": "items", "items": "additionalItems"} if "prefixItems" in schema else {}
    return {names.get(key, key): _as_draft_7(value) for key, value in schema.items()}


def documents() -> dict[str, str]:
    found = {"asyncapi.json": asyncapi(), "openapi.json": openapi_document()}
    for message in [Webhook, *(route.message for route in ROUTES)]:
        name = re.sub(r"(?<=.)(?=[A-Z])", "-", message.__name__).lower()
        found[f"{name}.schema.json"] = json_schema(message)
    return {name: json.dumps(document, indent=2) + "\n" for name, document in found.items()}


if __name__ == "__main__":
    for name, text in documents().items():
        (FOLDER / name).write_text(text)
