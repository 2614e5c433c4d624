"""Which path an ASGI router sees. Servers and routers disagree on what to do with `root_path`."""


def routed_paths(path: str, root_path: str) -> tuple[str, ...]:
    """Return the path by the specification, and then any that Litestar would make of it."""
    if path == root_path or path.startswith(root_path + "/"):
        return (path[len(root_path) :],)
    before, _, after = path.partition(root_path)
    if before not in ("", path):  # Litestar cuts at the root wherever it stands
        return path, "/" + after.lstrip("/")
    return (path,)  # not every server puts the root in front


def possible_paths(path: str, root_paths: tuple[str, ...]) -> tuple[str, ...]:
    """Likewise for each of several roots, and for a router that cuts one out within a segment."""
    roots = [root for root in root_paths if root]
    found = {each for root in roots for each in routed_paths(path, root)}
    found.update(path.partition(root)[2] for root in roots if root in path)
    return tuple(found | {path} if "" in root_paths else found)
