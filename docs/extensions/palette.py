"""Pictures in few colours, which keeps the stored lessons and the site's frames small."""

import numpy as np
from PIL import Image


def in_few_colours(picture: Image.Image, count: int) -> Image.Image:
    """The picture in `count` colours, each the commonest of those that it stands for.

    Pillow's own choice can be a rare colour from a line's edge, which then tints a whole band.
    """
    picture = picture.convert("RGB")
    small = picture.quantize(count, Image.Quantize.MAXCOVERAGE)
    pixels = np.dstack([np.asarray(small), np.asarray(picture)])  # the entry, then its three bytes
    pairs, frequencies = np.unique(pixels.view(np.uint32), return_counts=True)
    palette = np.zeros((count, 3), np.uint8)
    for entry, *colour in pairs[frequencies.argsort(kind="stable")].view(np.uint8).reshape(-1, 4):
        palette[entry] = colour
    small.putpalette(palette.tobytes())
    return small
