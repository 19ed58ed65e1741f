"""Phrases that notes share."""


def stretch(name: str, low: float, high: float) -> str:
    """ "from m = 1 to 2", or "at m = 1" if the two ends read the same."""
    first, last = f"{low:.6g}", f"{high:.6g}"
    return f"at {name} = {first}" if first == last else f"from {name} = {first} to {last}"
