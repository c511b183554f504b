"""What the scripts that draw the manual's figures share."""

import io
from pathlib import Path

from PIL import Image


def save(figure, name, dpi=80):
    """Write a PNG beside this file, with a palette, which takes a third of the space."""
    figure.savefig(buffer := io.BytesIO(), dpi=dpi)
    image = Image.open(buffer).convert("RGB").quantize(128, Image.Quantize.FASTOCTREE)
    image.save(Path(__file__).with_name(f"{name}.png"), optimize=True)
