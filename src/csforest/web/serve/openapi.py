"""Describe the endpoint of one model, with that model's own columns and classes."""

import base64
from typing import Any

from csforest.diagnostics.result import STATUSES
from csforest.version import __version__
from csforest.web.guards import in_bytes
from csforest.workflows.requests import MOST_LEVELS, MOST_ROWS, Field
from csforest.workflows.service import Service

Schema = dict[str, Any]
_MOST_LEVELS_SHOWN = 100
_KINDS: dict[str, Schema] = {
    "number": {"type": ["number", "null"], "description": "A number"},
    "boolean": {"type": ["boolean", "number", "null"], "description": "True or false, or a number"},
    "time": {"type": ["string", "null"], "description": "A date or a time, as in ISO 8601"},
    "text": {"type": ["string", "null"], "description": "Any text"},
    "image": {
        "type": ["string", "null"],
        "contentEncoding": "base64",
        "description": "The content of an image file, in base64",
    },
    "subject": {"type": ["string", "integer"], "description": "Whom or where the row is from"},
    "subgroup": {"type": ["string", "integer", "null"], "description": "The row's subgroup"},
}
_ERROR: Schema = {
    "type": "object",
    "required": ["error"],
    "properties": {
        "error": {"type": "string", "description": "The cause, and the remedy"},
        "row": {"type": "integer", "description": "The bad row's position, from 0"},
        "column": {"type": ["string", "null"]},
    },
}


def _of_field(field: Field) -> Schema:
    if isinstance(field.kind, str):
        kind = field.kind if field.role == "feature" else field.role
        return _KINDS.get(kind, {"description": f"A value of the kind {kind}"})
    return {
        "type": ["string", "number", "boolean", "null"],
        "description": "A category. One that the model has not seen is a sign of something new.",
        "examples": list(field.kind[:_MOST_LEVELS_SHOWN]),
    }


def _row(service: Service) -> Schema:
    fields = service.reader.fields
    ids = {key: {"description": "An id, which the answer repeats"} for key in service.reader.ids}
    return {
        "type": "object",
        "description": "Send null for a missing value. Further keys are ignored.",
        "required": [field.key for field in fields if field.is_required],
        "properties": ids | {field.key: _of_field(field) for field in fields},
    }


def _answer(service: Service) -> Schema:
    label = {"enum": service.labels}
    p_values = {name: {"type": "number"} for name in service.class_names}
    properties = {
        "status": {"enum": list(STATUSES), "description": "Whether no class fits, one or several"},
        "labels": {"type": "array", "items": label, "description": "The plausible classes"},
        "p_values": {
            "type": "object",
            "properties": p_values,
            "description": f"A class is plausible if its p-value is at least {service.alpha:g}",
        },
        "best_guess": label | {"description": "The likeliest known class"},
        "confidence": {"type": "number", "description": "It orders the guesses, from 0 to 1"},
        "accepted": {"type": "boolean", "description": "Whether the best guess can be taken"},
    }
    optional = {
        "reason": {"type": ["string", "null"], "description": "With explain: why no class fits"},
        "id": {"type": "object", "description": "The row's ids, if it has any"},
    }
    return {"type": "object", "required": list(properties), "properties": properties | optional}


def _of_json(words: str, schema: Schema) -> Schema:
    return {"description": words, "content": {"application/json": {"schema": schema}}}


def _named(name: str) -> Schema:
    return {"$ref": f"#/components/schemas/{name}"}


def example_request(service: Service) -> dict[str, Any]:
    """Return a body that the endpoint takes."""
    row = {
        key: base64.b64encode(value).decode() if isinstance(value, bytes) else value
        for key, value in service.example().items()
    }
    return {"rows": [row]}


def _predict(service: Service, largest_body: int) -> Schema:
    request = {
        "type": "object",
        "required": ["rows"],
        "properties": {
            "rows": {"type": "array", "maxItems": MOST_ROWS, "items": _named("Row")},
            "explain": {"type": "boolean", "description": "Add the reason of each flagged row"},
        },
        "examples": [example_request(service)],
    }
    warning = {"type": ["string", "null"], "description": "Set once far too many rows were flagged"}
    answers = {
        "type": "object",
        "required": ["rows", "warning"],
        "properties": {"rows": {"type": "array", "items": _named("Answer")}, "warning": warning},
    }
    refusals = {
        "400": "The body is not JSON, has no rows, or is nested too deep",
        "401": "The key is lacking or wrong",
        "413": "The body is too large, or has too many rows",
        "422": "A row is bad, so none was scored",
    }
    return {
        "summary": "Score some rows",
        "description": (
            f"A body may have {MOST_ROWS:,} rows and {in_bytes(largest_body)}, and be nested "
            f"{MOST_LEVELS} deep."
        ),
        "requestBody": _of_json("The rows", request) | {"required": True},
        "responses": {"200": _of_json("One answer for each row, in order", answers)}
        | {code: _of_json(words, _named("Error")) for code, words in refusals.items()},
    }


def _get(summary: str) -> Schema:
    return {"get": {"summary": summary, "responses": {"200": {"description": summary}}}}


def description_of(service: Service, name: str, largest_body: int, has_key: bool) -> Schema:
    """Return the OpenAPI document."""
    warnings = [f"Warning: {found}" for found in service.findings if found.severity != "note"]
    health = _get("Whether the model is ready, and whether its watch has warned")
    health["get"]["security"] = []
    return {
        "openapi": "3.1.0",
        "info": {
            "title": name,
            "version": __version__,
            "description": "\n\n".join([*warnings, *service.promises.values()]),
        },
        "paths": {
            "/predict": {"post": _predict(service, largest_body)},
            "/health": health,
            "/metrics": _get("Counts and times, in Prometheus' format"),
        },
        "components": {
            "schemas": {"Row": _row(service), "Answer": _answer(service), "Error": _ERROR},
            "securitySchemes": {"key": {"type": "http", "scheme": "bearer"}},
        },
        "security": [{"key": []}] if has_key else [],
    }
