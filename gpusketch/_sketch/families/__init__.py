"""The sketch families: S·A, S and the correction γ for each. Other layers use them through a `Source`."""
