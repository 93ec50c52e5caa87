"""Tells which package a class comes from, by its module's name."""

OUR_PACKAGES = ("crmac_gym", "crmac_baselines", "crmac_agents")


def package_of(module: str | None) -> str:
    """The top-level package. It is compared whole: a user's module may begin like a library."""
    return str(module).partition(".")[0]


def is_unchanged_ours(thing: object) -> bool:
    """Whether its class is one of ours, and none of its methods has been replaced on it."""
    kind = type(thing)
    replaced = any(callable(getattr(kind, name, None)) for name in vars(thing))
    return package_of(kind.__module__) in OUR_PACKAGES and not replaced
