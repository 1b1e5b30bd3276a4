from reused_builds import reused_builds  # noqa: F401
