import av
import numpy as np
import pytest
from PIL import Image

from torch_rcs import _checks
from torch_rcs._readers import Options, read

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
    assert {picture.shape for _, picture in source.pictures(range(9), 16)} == {(12, 16, 3)}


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
    assert [name for name, _ in source.skipped] == ["set/cat/empty.jpg", "set/cat/half.png"]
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
    ((index, picture),) = source.pictures([7], None)
    assert (index, picture.shape) == (7, (96, 128, 3))
    assert abs(int(picture[48, 64, 0]) - 140) < 5


def test_a_phone_video_is_turned_upright(tmp_path):
    frame = read(write_video(tmp_path / "a.mp4", 90), Options()).samples[0]
    assert frame.shape == (64, 48, 3)
    assert frame[:, :3].min() > 200  # a quarter turn against the clock takes the top to the left


def test_more_pictures_than_memory_holds_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(_checks, "_HOST_MEMORY", 1000)
    Image.fromarray(GREY).save(tmp_path / "a.png")
    for path in (tmp_path, write_video(tmp_path / "a.mp4")):
        with pytest.raises(MemoryError, match="Lower --size"):
            read(path, Options())
