"""From rows on a device to their means and the bands of their products."""
