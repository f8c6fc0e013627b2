"""Decodes any ordinary picture into the upright RGB image that a viewer would show."""

import contextlib
import io
import re
from collections.abc import Iterator

import numpy as np
from PIL import ExifTags, Image, UnidentifiedImageError

from rolebreak_jax.data.formats import files
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.limits import MAX_ASPECT, MAX_PIXELS
from rolebreak_jax.storage import PathLike

IMAGE_SUFFIXES = (
    *(".jpg", ".jpeg", ".jfif", ".png", ".webp", ".bmp", ".gif"),
    *(".tif", ".tiff", ".ppm", ".pgm", ".jp2", ".avif", ".heic", ".heif"),
)

ImageSource = PathLike | bytes | Image.Image

# Only these formats are tried, because Pillow hands some others (EPS) to an outside program.
_FORMATS = ("JPEG", "PNG", "WEBP", "BMP", "GIF", "TIFF", "PPM", "JPEG2000", "AVIF", "HEIF")
_SIGNATURE = re.compile(
    rb"\xff\xd8\xff|\x89PNG|GIF8[79]a|RIFF....WEBP|BM....\0{4}|II\*\0|MM\0\*|....jP  "
    rb"|....ftyp(avi[fs]|hei[cxms]|hev[cx]|m[is]f1)",
    re.DOTALL,
)
_UPRIGHT = {
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_270,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_90,
}


def has_image_suffix(name: str) -> bool:
    return name.rstrip()[-5:].lower().endswith(IMAGE_SUFFIXES)


def looks_like_image(start: bytes) -> bool:
    """Whether a file that begins with these 16 bytes or more is in one of the usual formats."""
    return bool(_SIGNATURE.match(start))


def open_image(
    source: ImageSource, *, name: str | None = None, most_pixels: int | None = None
) -> Image.Image:
    """Decodes a path, a file's bytes or a PIL image. `name` stands for it in messages."""
    with _opened(source, name, most_pixels) as image:
        image.load()
        turn = _UPRIGHT.get(_orientation(image))
        rgb = _to_rgb(image)
        if turn is not None:
            rgb = rgb.transpose(turn)
        if rgb is not image:
            # A leftover orientation tag would turn the image again when it is next opened.
            rgb.info = {}
        return rgb


def verify_image(source: PathLike | bytes, *, name: str | None = None) -> None:
    """Raises the error that `open_image` would, but decodes a JPEG at an eighth of its size."""
    with _opened(source, name) as image:
        image.draft(None, (1, 1))
        image.load()
        _to_rgb(image)


@contextlib.contextmanager
def _opened(
    source: ImageSource, name: str | None, most_pixels: int | None = None
) -> Iterator[Image.Image]:
    most_pixels = most_pixels or MAX_PIXELS
    if not isinstance(source, bytes | Image.Image):
        name, source = name or str(source), files.read_bytes(source)
    name = name or str(getattr(source, "filename", "") or "the image")
    try:
        if isinstance(source, bytes):
            Image.init()
            if source[4:8] == b"ftyp" and "HEIF" not in Image.OPEN:
                import pi_heif  # pillow-heif without its GPL encoder. Only phones need it.

                pi_heif.register_heif_opener()
            formats = [known for known in _FORMATS if known in Image.OPEN]
            image: Image.Image = Image.open(io.BytesIO(source), formats=formats)
        else:
            image = source
        if not 0 < image.width * image.height <= most_pixels:
            raise ValueError(
                f"it has {image.width} x {image.height} pixels, and the limit is {most_pixels:,}"
            )
        if max(image.size) > MAX_ASPECT * min(image.size):
            raise ValueError(
                f"it has {image.width} x {image.height} pixels, and one side may be at most "
                f"{MAX_ASPECT:,} times the other"
            )
        yield image
    except UnidentifiedImageError as error:
        cause = f"it is corrupt, or none of {', '.join(_FORMATS)}" if source else "it is empty"
        raise RoleBreakError(f"Cannot read {name}: {cause}.") from error
    except Image.DecompressionBombError as error:
        raise RoleBreakError(
            f"Cannot read {name}: it is over the limit of {most_pixels:,} pixels."
        ) from error
    except Exception as error:  # Pillow's decoders raise many types on damaged files.
        raise RoleBreakError(f"Cannot read {name}: {str(error).rstrip('.')}.") from error


def _orientation(image: Image.Image) -> int:
    try:
        return int(image.getexif().get(ExifTags.Base.Orientation, 1))
    except Exception:  # Viewers show a photograph with damaged metadata as it is stored.
        return 1


def _to_rgb(image: Image.Image) -> Image.Image:
    if image.mode in ("I", "F") or image.mode.startswith("I;16"):
        return _to_eight_bits(image).convert("RGB")
    if image.has_transparency_data:
        rgba = (image.convert("LA") if image.mode == "La" else image).convert("RGBA")
        return Image.alpha_composite(Image.new("RGBA", image.size, "white"), rgba).convert("RGB")
    return image if image.mode == "RGB" else image.convert("RGB")


def _to_eight_bits(image: Image.Image) -> Image.Image:
    """Scales deep grayscale, which Pillow's own conversion would clip to white."""
    values = np.asarray(image, dtype=np.float32)
    if not np.isfinite(values).all():
        raise ValueError("it has pixels that are not finite")
    if image.mode.startswith("I;16") or (image.mode, image.format) == ("I", "PPM"):
        # Cameras and scanners save 8, 10 or 12 bits in 16, where they would look almost black.
        white = next(top for top in (255.0, 1023.0, 4095.0, 65535.0) if values.max() <= top)
    else:
        # 32-bit pixels declare no range, so take the smallest usual one that holds them.
        peak = float(values.max())
        white = next((top for top in (1.0, 255.0, 65535.0) if peak <= top), peak)
    gray = np.rint(values.clip(0) * (255 / white)).astype(np.uint8)
    if "transparency" in image.info:
        gray[values == image.info["transparency"]] = 255
    return Image.fromarray(gray)
