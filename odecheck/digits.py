"""Print a figure beside its limit."""


def apart(figure: float, limit: float, digits: int = 2, style: str = "f") -> tuple[str, str]:
    """Both as text, with more than `digits` where those would make them look equal.

    `style` is "f" to count decimals, or "g" for significant digits. The limit gets no needless zeros.
    """
    shown = digits
    while figure != limit and shown < 17 and f"{figure:.{shown}{style}}" == f"{limit:.{shown}{style}}":
        shown += 1
    short, long = f"{limit:.{digits}{style}}", f"{limit:.{shown}{style}}"
    return f"{figure:.{shown}{style}}", short if float(short) == float(long) else long
