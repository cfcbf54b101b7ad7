"""Flatten documents and schemas to paths such as `pumps.*.runs[].start`."""

from typing import get_args, get_origin

from pydantic import BaseModel

# Tables whose keys are the user's own ids, or whatever happened in a run.
BY_ID = {"pumps", "tanks", "meters", "pipes", "sensors", "roughness", "multipliers", "events"}


def document_keys(value, path=""):
    if isinstance(value, list):
        return {key for item in value for key in document_keys(item, f"{path}[]")}
    found = set()
    for key, item in value.items() if isinstance(value, dict) else ():
        name = "*" if path.rpartition(".")[2] in BY_ID else key
        here = f"{path}.{name}".lstrip(".")
        found |= document_keys(item, here) | (set() if name == "*" else {here})
    return found


def schema_keys(schema, components, path=""):
    """Of an OpenAPI schema."""
    if "$ref" in schema:
        schema = components[schema["$ref"].rpartition("/")[2]]
    named = {f"{path}.{k}".lstrip("."): v for k, v in schema.get("properties", {}).items()}
    parts = [*named.items(), *((path, choice) for choice in schema.get("anyOf", ()))]
    parts += [(f"{path}[]", schema.get("items")), (f"{path}.*", schema.get("additionalProperties"))]
    return set(named).union(
        *(schema_keys(part, components, at) for at, part in parts if isinstance(part, dict))
    )


def model_keys(kind, path="", aliases=True):
    """Of a pydantic model: as a file spells them, or else as attributes."""
    origin, arguments = get_origin(kind), get_args(kind)
    if origin is None and isinstance(kind, type) and issubclass(kind, BaseModel):
        found = set()
        for name, field in kind.model_fields.items():
            here = f"{path}.{(aliases and field.alias) or name}".lstrip(".")
            found |= {here} | model_keys(field.annotation, here, aliases)
        return found
    path += {list: "[]", dict: ".*"}.get(origin, "")
    return {key for argument in arguments for key in model_keys(argument, path, aliases)}
