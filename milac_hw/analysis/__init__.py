"""What is made of a run: its scores, forecasts, power, summary and advice. The public names are in `milac_hw`."""

__all__: list[str] = []
