"""The claims of a pass, a file each, and the one rule that turns their findings into a verdict."""
