import av
import numpy as np
import pytest
from PIL import Image

from torch_rcs._input.reading import Options, read
from torch_rcs._storage import blocks

GREY = np.add.outer(4 * np.arange(24), 3 * np.arange(32)).astype(np.uint8)


def test_one_picture_reads_alike_in_every_form(tmp_path):
    image = Image.fromarray(GREY)
    image.save(tmp_path / "grey.png")
    image.convert("RGB").save(tmp_path / "colour.BMP")
    image.convert("RGBA").save(tmp_path / "alpha.png")
    image.convert("P").save(tmp_path / "palette.gif")
    image.convert("CMYK").save(tmp_path / "print.JPG", quality=98)
    image.resize((96, 72)).save(tmp_path / "large.tif")
    Image.fromarray(GREY.astype(np.uint16) * 257).save(tmp_path / "deep.png")
    Image.fromarray(GREY.astype(np.float32) / 255).save(tmp_path / "float.tiff")
    exif = Image.Exif()
    exif[0x0112] = 6
    image.rotate(90, expand=True).save(tmp_path / "turned.jpeg", exif=exif, quality=98)
    source = read(tmp_path, Options())
    assert len(source.samples) == 9
    assert np.abs(source.samples.reshape(9, 24, 32, -1) - GREY[..., None].astype(float)).max() < 4
    assert {picture.shape for _, picture in source.pictures.render(range(9), 16)} == {(12, 16, 3)}


def test_transparent_pixels_are_white(tmp_path):
    Image.new("RGBA", (8, 8), (200, 0, 0, 0)).save(tmp_path / "a.png")
    assert read(tmp_path, Options()).samples.min() == 255


def test_subfolders_are_labels_and_litter_is_passed_over(tmp_path):
    kept = ["set/cat/2020/a.png", "set/dog/b.png", "set/loose.png"]
    for name in [*kept, "set/dog/._b.png", ".cache/c.png", "torch-rcs-set/demo.png"]:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(GREY).save(tmp_path / name)
    (tmp_path / "notes.txt").write_text("hello")
    (tmp_path / "set/cat/loop").symlink_to(tmp_path)
    (tmp_path / "set/cat/empty.jpg").touch()
    (tmp_path / "set/cat/half.png").write_bytes((tmp_path / kept[1]).read_bytes()[:60])
    source = read(tmp_path, Options())
    assert (source.names, source.labels) == (kept, ["cat", "dog", "(none)"])
    assert [name for name, _ in source.origin.skipped] == ["set/cat/empty.jpg", "set/cat/half.png"]
    assert read(tmp_path, Options(no_labels=True)).labels is None


def test_a_folder_without_a_readable_image_says_so(tmp_path):
    with pytest.raises(ValueError, match="holds no images"):
        read(tmp_path, Options())
    (tmp_path / "a.png").write_text("words")
    with pytest.raises(ValueError, match=r"can be read; a\.png: not an image"):
        read(tmp_path, Options())


def write_video(path, rotation=0):
    with av.open(str(path), "w") as container:
        stream = container.add_stream("mpeg4", 10, width=128, height=96)
        stream.set_display_rotation(rotation)
        for level in range(0, 240, 20):
            pixels = np.full((96, 128, 3), level, np.uint8)
            pixels[:8] = 255
            container.mux(stream.encode(av.VideoFrame.from_ndarray(pixels, "rgb24")))
        container.mux(stream.encode())
    return path


@pytest.mark.parametrize("name", ["a.mp4", "a b:c.MKV", "a.avi"])
def test_frames_come_in_order_with_their_times(tmp_path, name):
    source = read(write_video(tmp_path / name), Options())
    assert source.samples.shape == (12, 48, 64, 3)
    np.testing.assert_allclose(source.samples[:, 24, 32, 0], range(0, 240, 20), atol=5)
    assert (source.names[0], source.names[11]) == ("00:00:00.000", "00:00:01.100")
    ((index, picture),) = source.pictures.render([7], None)
    assert (index, picture.shape) == (7, (96, 128, 3))
    assert abs(int(picture[48, 64, 0]) - 140) < 5


def test_a_phone_video_is_turned_upright(tmp_path):
    frame = read(write_video(tmp_path / "a.mp4", 90), Options()).samples[0]
    assert frame.shape == (64, 48, 3)
    assert frame[:, :3].min() > 200  # a quarter turn against the clock takes the top to the left


def test_more_pictures_than_memory_holds_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(blocks.Sizes, "MEMORY", 1000)
    Image.fromarray(GREY).save(tmp_path / "a.png")
    for path in (tmp_path, write_video(tmp_path / "a.mp4")):
        with pytest.raises(MemoryError, match="Lower size="):
            read(path, Options())


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("name", ["a.tif", "a.png", "a.heic"])
def test_every_orientation_is_read_upright_in_its_proportions(tmp_path, name, orientation):
    import pillow_heif

    pillow_heif.register_heif_opener()
    undo = dict(zip(range(2, 9), (0, 3, 1, 5, 2, 6, 4), strict=True))
    image = Image.fromarray(GREY)
    image = image.transpose(undo[orientation]) if orientation > 1 else image
    exif = Image.Exif()
    exif[0x0112] = orientation
    image.save(tmp_path / name, exif=exif.tobytes())
    found = read(tmp_path, Options()).samples[0]
    assert np.abs(found.reshape(24, 32, -1) - GREY[..., None].astype(float)).mean() < 3


@pytest.mark.parametrize(("codec", "layout"), [("png", "rgb48be"), ("tiff", "rgb48le")])
def test_dim_16_bit_colour_keeps_its_levels(tmp_path, codec, layout):
    levels = np.stack([GREY, 2 * GREY.astype("u2"), 3 * GREY.astype("u2")], -1)
    encoder = av.CodecContext.create(codec, "w")
    encoder.width, encoder.height, encoder.pix_fmt = 32, 24, layout
    (packet,) = encoder.encode(av.VideoFrame.from_ndarray(levels, layout)) + encoder.encode()
    (tmp_path / f"a.{codec}").write_bytes(bytes(packet))
    np.testing.assert_allclose(read(tmp_path, Options()).samples[0] * np.float32(257), levels, 1e-3)


def test_a_huge_jpeg_is_decoded_small_and_a_huge_png_is_skipped(tmp_path, monkeypatch):
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 100_000)
    for name, size in {"a.jpg": (400, 300), "b.jpg": (1200, 900), "c.png": (1200, 900)}.items():
        Image.fromarray(GREY).resize(size).save(tmp_path / name)
    source = read(tmp_path, Options())
    assert source.names == ["a.jpg", "b.jpg"]
    assert "megapixels" in source.origin.skipped[0][1]


@pytest.mark.parametrize("degrees", [0, 90, 180, 270])
@pytest.mark.parametrize("mirrored", [False, True])
def test_a_video_is_turned_and_mirrored_as_a_player_does(tmp_path, degrees, mirrored):
    with av.open(str(tmp_path / "a.mov"), "w") as container:
        stream = container.add_stream("png", 5, width=32, height=24, pix_fmt="gray")
        stream.set_display_rotation(degrees, hflip=mirrored)
        container.mux(stream.encode(av.VideoFrame.from_ndarray(GREY, "gray")) + stream.encode())
    expected = np.rot90(GREY, degrees // 90)[:, :: -1 if mirrored else 1]
    assert (read(tmp_path / "a.mov", Options()).samples[0, ..., 0] == expected).all()


@pytest.mark.parametrize(
    ("name", "container", "codec"),
    [
        ("a.flv", "flv", "flv"),
        ("a.mts", "mpegts", "mpeg2video"),
        ("a.3gp", "3gp", "mpeg4"),
        ("a.y4m", "yuv4mpegpipe", "rawvideo"),
        ("a.nut", "nut", "ffv1"),
        ("recording", "matroska", "ffv1"),
    ],
)
def test_any_container_that_pyav_opens_is_a_video(tmp_path, name, container, codec):
    with av.open(str(tmp_path / name), "w", container) as file:
        stream = file.add_stream(codec, 25, width=32, height=24, pix_fmt="yuv420p")
        for _ in range(9):
            file.mux(stream.encode(av.VideoFrame.from_ndarray(GREY, "gray")))
        file.mux(stream.encode())
    assert read(tmp_path / name, Options()).samples.shape == (9, 24, 32, 3)


def test_the_time_of_a_frame():
    from torch_rcs._input.formats.pictures.video import timestamp

    assert timestamp(3725.5) == "01:02:05.500"
