import io
import struct
import zlib

import numpy as np
import pytest
from PIL import Image, ImageOps

from rolebreak_jax.data.formats.images import open_image, verify_image
from rolebreak_jax.errors import RoleBreakError
from tests.data.samples import encoded, write

NOISE = np.random.default_rng(0).integers(0, 256, (48, 64, 3), dtype=np.uint8)
PHOTO = Image.fromarray(NOISE)


def test_paths_bytes_and_images_give_pillows_pixels(tmp_path):
    data = encoded(PHOTO, "JPEG")
    expected = np.asarray(Image.open(io.BytesIO(data)))
    path = write(tmp_path / "misnamed.png", data)
    for source in (path, tmp_path / "misnamed.png", data, Image.open(io.BytesIO(data))):
        np.testing.assert_array_equal(open_image(source), expected)


@pytest.mark.parametrize(
    ("mode", "colour", "format", "expected"),
    [
        ("L", 90, "JPEG", (90, 90, 90)),
        ("1", 1, "PNG", (255, 255, 255)),
        ("CMYK", (255, 0, 0, 0), "JPEG", (0, 255, 255)),
        ("RGBA", (10, 20, 30, 255), "PNG", (10, 20, 30)),
        ("RGBA", (10, 20, 30, 0), "PNG", (255, 255, 255)),
        ("RGBA", (0, 0, 255, 51), "PNG", (204, 204, 255)),
        ("LA", (0, 51), "PNG", (204, 204, 204)),
        ("F", 0.2, "TIFF", (51, 51, 51)),
        ("I", 51 * 257, "TIFF", (51, 51, 51)),
    ],
)
def test_modes(mode, colour, format, expected):
    image = open_image(encoded(Image.new(mode, (8, 8), colour), format))
    assert (image.mode, image.getpixel((0, 0))) == ("RGB", expected)


@pytest.mark.parametrize("format", ["PNG", "GIF"])
def test_a_transparent_palette_entry_is_white(format):
    image = Image.new("P", (2, 1))
    image.putpalette([0, 0, 0, 9, 8, 7])
    image.putpixel((1, 0), 1)
    pixels = np.asarray(open_image(encoded(image, format, transparency=0)))
    assert pixels.tolist() == [[[255, 255, 255], [9, 8, 7]]]


@pytest.mark.parametrize("format", ["PNG", "TIFF", "PPM"])
def test_sixteen_bits_are_scaled(format):
    gray = NOISE[..., 0]
    deep = Image.fromarray(gray.astype(np.uint16) * 257)
    np.testing.assert_array_equal(open_image(encoded(deep, format)), np.dstack([gray] * 3))


@pytest.mark.parametrize("format", ["JPEG", "PNG", "TIFF"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_exif_rotation_is_applied_once(orientation, format):
    exif = Image.Exif()
    exif[0x0112] = orientation
    data = encoded(PHOTO, format, exif=exif)
    expected = ImageOps.exif_transpose(Image.open(io.BytesIO(data)))
    assert expected.size == ((48, 64) if orientation > 4 else (64, 48))
    np.testing.assert_array_equal(open_image(data), expected)
    np.testing.assert_array_equal(open_image(open_image(data)), expected)


def png_claiming(side):
    data = encoded(PHOTO)
    header = b"IHDR" + struct.pack(">II", side, side) + data[24:29]
    return data[:12] + header + struct.pack(">I", zlib.crc32(header)) + data[33:]


@pytest.mark.filterwarnings("ignore::PIL.Image.DecompressionBombWarning")
@pytest.mark.parametrize("read", [open_image, verify_image])
@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (None, "No such file"),
        (b"", "empty"),
        (b"<html>Not found</html>", "corrupt"),
        (b"%!PS-Adobe-3.0 EPSF-3.0\n%%BoundingBox: 0 0 1 1\n", "none of JPEG"),
        (encoded(PHOTO, "JPEG")[:-300], "truncated"),
        (encoded(PHOTO, "JPEG", progressive=True)[:-300], "truncated"),
        (encoded(PHOTO)[:-300], "truncated"),
        (png_claiming(13_000), "limit"),
        (png_claiming(100_000), "limit"),
        (encoded(Image.new("F", (2, 2), float("nan")), "TIFF"), "not finite"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_files_are_named(tmp_path, read, data, cause):
    path = tmp_path / "photo.jpg"
    if data is not None:
        write(path, data)
    with pytest.raises(RoleBreakError, match=rf"photo\.jpg: .*{cause}"):
        read(path)
