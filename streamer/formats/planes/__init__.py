"""Images of one value a pixel: masks, labels and references to compare with."""
