"""Fill a template. Whatever is put into one stays text."""

from importlib.resources import files

from jinja2 import Environment, PackageLoader, StrictUndefined

_TEMPLATES = Environment(
    loader=PackageLoader("scheduler_service.web"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)


def render(template: str, **values: object) -> str:
    return _TEMPLATES.get_template(template).render(values) + "\n"


def script() -> bytes:
    return files("scheduler_service.web").joinpath("static/operator.js").read_bytes()
