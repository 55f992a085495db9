"""Resizes, blurs and converts one image. It knows nothing of HTTP."""

import io
from dataclasses import dataclass

from PIL import Image, ImageFilter, ImageOps, UnidentifiedImageError

FORMATS = ("jpeg", "png", "webp")
MAX_PIXELS = 25_000_000  # a small file can unpack to gigabytes
MAX_WIDTH = 4096
MAX_HEIGHT = 16_000  # WebP ends at 16,383
MAX_BLUR = 50


class BadInput(ValueError):
    """The caller's mistake, in words that the caller may be shown."""


@dataclass(frozen=True)
class Options:
    width: int | None = None  # the image's own unless given; the height follows
    format: str = "jpeg"
    blur: float = 0  # a radius, in pixels of the result

    def __post_init__(self) -> None:
        if self.width is not None and not 1 <= self.width <= MAX_WIDTH:
            raise BadInput(f"width must be from 1 to {MAX_WIDTH}")
        if self.format not in FORMATS:
            raise BadInput(f"format must be one of {', '.join(FORMATS)}")
        if not 0 <= self.blur <= MAX_BLUR:
            raise BadInput(f"blur must be from 0 to {MAX_BLUR}")


def convert(data: bytes, options: Options) -> bytes:
    image = _decode(data)
    width = options.width or image.width
    height = max(round(image.height * width / image.width), 1)
    if width > MAX_WIDTH or height > MAX_HEIGHT or width * height > MAX_PIXELS:
        raise BadInput(
            f"the result would be {width} x {height}, and the limits are {MAX_WIDTH} x {MAX_HEIGHT} "
            f"and {MAX_PIXELS:,} pixels: give a smaller width"
        )
    image = image.resize((width, height), Image.Resampling.LANCZOS)
    if options.blur:
        image = image.filter(ImageFilter.GaussianBlur(options.blur))
    if options.format == "jpeg" and image.mode == "RGBA":
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image).convert("RGB")
    result = io.BytesIO()
    image.save(result, options.format)
    return result.getvalue()


def _decode(data: bytes) -> Image.Image:
    """Upright, and in RGB or RGBA."""
    too_large = f"the image has more than {MAX_PIXELS:,} pixels"
    try:
        image: Image.Image = Image.open(io.BytesIO(data), formats=FORMATS)  # reads only the header
        if image.width * image.height > MAX_PIXELS:
            raise Image.DecompressionBombError
        ImageOps.exif_transpose(image, in_place=True)
        if image.mode == "I;16":  # Pillow would clip these greys to white
            image = image.point(lambda grey: grey / 257)
        return image.convert("RGBA" if image.has_transparency_data else "RGB")
    except Image.DecompressionBombError:
        raise BadInput(too_large) from None
    except UnidentifiedImageError:
        raise BadInput(
            "the body must be a JPEG, PNG or WebP file, as from curl --data-binary @FILE"
        ) from None
    except (OSError, SyntaxError, ValueError) as error:
        raise BadInput(f"the image is damaged: {error}") from None
