"""Tells this project's own classes from a user's and from other libraries'."""

OUR_PACKAGES = ("crmac_gym", "crmac_baselines", "crmac_agents")


def package_of(module: str | None) -> str:
    """The top-level package. It is compared whole: a user's module may begin like a library."""
    return str(module).partition(".")[0]


def is_unmodified_packaged(thing: object) -> bool:
    """Whether its class is one of ours, and none of its methods has been replaced on it."""
    kind = type(thing)
    replaced = any(callable(getattr(kind, name, None)) for name in vars(thing))
    return package_of(kind.__module__) in OUR_PACKAGES and not replaced
