"""The parts of the surface that can be read without running anything."""

import inspect

import typer

import scheduler_service
from scheduler_service.cli.main import app
from scheduler_service.site.schema import SiteFile
from tariffs.readers.tariff_file import _TariffFile
from tests.release.keys import model_keys
from tests.support.sites import write_site


def command_line(_folder):
    root = typer.main.get_command(app)
    flags, positionals, optional = set(), set(), set()
    for name, command in {"pump-scheduler": root, **root.commands}.items():
        parameters = command.get_params(command.context_class(command, **root.context_settings))
        for option in (p for p in parameters if p.param_type_name == "option"):
            takes = "" if option.is_flag else " VALUE"
            spellings = {f"{name} {flag}{takes}" for flag in option.opts + option.secondary_opts}
            flags |= spellings
            optional |= set() if option.required else spellings
        arguments = [p for p in parameters if p.param_type_name == "argument"]
        for place, argument in enumerate(arguments, start=1):
            positionals.add(entry := f"{name} {place} {argument.metavar or argument.name}")
            optional |= set() if argument.required else {entry}
    return {
        "commands": set(root.commands),
        "flags": flags,
        "positional arguments": positionals,
        "may be left out": optional,
    }


def settings(_folder):
    return {"site file": model_keys(SiteFile), "tariff file": model_keys(_TariffFile)}


def python_api(folder):
    public = {name: getattr(scheduler_service, name) for name in scheduler_service.__all__}
    parameters = set()
    for name, function in public.items():
        listed = inspect.signature(function).parameters if inspect.isfunction(function) else {}
        for place, each in enumerate(listed.values(), start=1):
            if each.kind is not each.POSITIONAL_ONLY:
                parameters.add(f"{name}: {each.name} by keyword")
            if each.kind is not each.KEYWORD_ONLY:
                parameters.add(f"{name}: {each.name} at position {place}")
            if each.default is not each.empty:
                parameters.add(f"{name}: {each.name} has a default")
    plan, site = public["Plan"], public["load_site"](write_site(folder))
    methods = {f"{name}()" for name in ("to_json", "model_validate_json") if hasattr(plan, name)}
    return {
        "names": set(public),
        "parameters": parameters,
        "Plan": model_keys(plan, aliases=False) | methods,
        "Site": {name for name in ("name",) if hasattr(site, name)},
    }
