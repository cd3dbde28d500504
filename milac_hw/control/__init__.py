"""The protocol. Its public names are in `milac_hw` itself."""

__all__: list[str] = []
