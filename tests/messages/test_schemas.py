import json

import jsonschema
import msgspec
import pytest

from heartward.messages.gateway import Channel, Uplink
from heartward.messages.pipeline import Topic
from heartward.messages.readings import Measurement
from schemas.generate import FOLDER, ROUTES, documents
from tests.support.signals import START_US, waveform


def test_the_schemas_are_those_of_the_types():
    committed = {path.name: path.read_text() for path in FOLDER.glob("*.json")}
    assert committed == documents(), "run `make schemas`"


def test_every_topic_is_documented():
    assert [route.channel for route in ROUTES] == [*Channel, *Topic]


def test_a_real_message_fits_both_documents_and_a_wrong_one_does_not():
    uplink = json.loads(msgspec.json.encode(Uplink(1, 2, [waveform([1])], [Measurement("d", "spo2", START_US, None)])))
    in_asyncapi = json.loads((FOLDER / "asyncapi.json").read_text()) | {"$ref": "#/components/schemas/Uplink"}
    on_its_own = json.loads((FOLDER / "uplink.schema.json").read_text())
    validators = [jsonschema.Draft7Validator(in_asyncapi), jsonschema.Draft202012Validator(on_its_own)]
    for validator in validators:
        validator.validate(uplink)
    uplink["waveforms"][0][4] = "fast"
    for validator in validators:
        with pytest.raises(jsonschema.ValidationError):
            validator.validate(uplink)
