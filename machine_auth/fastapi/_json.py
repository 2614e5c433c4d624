"""Lets an endpoint return a MachineIdentity, with or without a return annotation."""

from fastapi.encoders import ENCODERS_BY_TYPE
from pydantic_core import SchemaSerializer, core_schema

from machine_auth._core.identity import MachineIdentity


def teach_fastapi() -> None:
    """Do so here, so that the identity need know nothing of pydantic."""
    ENCODERS_BY_TYPE[MachineIdentity] = MachineIdentity.to_dict
    # Outside JSON it stays itself, as in `model_dump()`. The second choice passes it untouched.
    untouched = core_schema.any_schema(serialization=core_schema.to_string_ser_schema())
    serialization = core_schema.plain_serializer_function_ser_schema(
        lambda identity, info: identity.to_dict() if info.mode_is_json() else identity,
        info_arg=True,
        return_schema=core_schema.union_schema([core_schema.dict_schema(), untouched]),
    )
    # Only an instance is valid, so that no request's body or query can pass for an identity.
    schema = core_schema.is_instance_schema(MachineIdentity, serialization=serialization)
    hooks = {
        "__get_pydantic_core_schema__": classmethod(lambda *_: schema.copy()),
        "__get_pydantic_json_schema__": classmethod(lambda *_: {"type": "object"}),
        "__pydantic_serializer__": SchemaSerializer(schema),  # for where a type says Any
    }
    for name, hook in hooks.items():
        setattr(MachineIdentity, name, hook)
