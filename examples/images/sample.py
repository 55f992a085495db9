"""Draws pictures, so that none need be committed."""

import random

from PIL import Image, ImageDraw


def draw_picture(width: int, height: int, rng: random.Random) -> Image.Image:
    """Translucent discs on a smooth ground."""
    corners = Image.frombytes("RGB", (3, 3), rng.randbytes(27))
    picture = corners.resize((width, height), Image.Resampling.BICUBIC)
    pen = ImageDraw.Draw(picture, "RGBA")
    for _ in range(60):
        centre = rng.uniform(0, width), rng.uniform(0, height)
        pen.circle(centre, rng.uniform(0.01, 0.12) * width, fill=(*rng.randbytes(3), 150))
    return picture
