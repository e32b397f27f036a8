"""A video, whose frames are the samples."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import av
import numpy as np
from av.container import InputContainer
from av.video.reformatter import VideoReformatter

from torch_rcs._input.content.items import fitted
from torch_rcs._input.formats.input import Input, Job, Origin, Pictures, Writer
from torch_rcs._input.formats.pictures.folder import save_frames
from torch_rcs._messages.words import counted, option, progress_bar
from torch_rcs._storage.blocks import check_host_memory

_USUAL_RATE = 25.0  # frames a second, for a file that states none
_NO_VIDEO = ("image2", "tty", "bin", "concat", "hls", "dash")  # stills, text art and playlists


def read(job: Job) -> Input:
    """Read every frame, shrunk, with the time at which a player shows it."""
    path, options = job.path, job.options
    frames: list[np.ndarray] = []
    times: list[float | None] = []
    damage: list[str] = []
    with _open(path) as container, progress_bar("Reading frames") as advance:
        stream = container.streams.video[0]
        rate = float(stream.average_rate or stream.guessed_rate or _USUAL_RATE)
        expected = stream.frames or round((container.duration or 0) / av.time_base * rate)
        shrink = _Shrinker(stream, options.longest)
        for frame in _frames(container, damage):
            frames.append(shrink(frame))
            times.append(frame.time)
            size = 3.0 * max(expected, len(frames)) * frames[0].size
            way_out = f"Lower {option('size')}, or cut the video."
            check_host_memory(f"holding the frames of {path}", size, way_out)
            advance(len(frames) / max(expected, 1))
    if not frames:
        raise ValueError(f"no frame of {path} can be decoded")
    known = [time for time in times if time is not None]
    if len(known) < len(times) or known != sorted(known):
        known = [index / rate for index in range(len(frames))]
    names, render = [timestamp(time - known[0]) for time in known], partial(_pictures, path)
    height, width = frames[0].shape[:2]
    notes = [f"Frames read at {width} x {height} pixels ({option('size')}), {rate:.4g} a second."]
    if damage:
        notes.append(
            f"The video is damaged: {counted(len(damage), 'part')} could not be decoded, "
            "and indices count the frames that could."
        )
    origin = Origin(Writer((), partial(save_frames, names, render)))
    source = Input(np.stack(frames), "frame", None, names, "time", notes)
    return source.updated(origin=origin, pictures=Pictures(render, frame_rate=rate))


def is_video(path: Path) -> bool:
    """Whether FFmpeg finds moving pictures in a file, whatever its suffix."""
    try:
        with _open(path) as container:
            name = container.format.name
    except (ValueError, OSError):
        return False
    return name not in _NO_VIDEO and not name.endswith("_pipe")


def timestamp(seconds: float) -> str:
    """Hours, minutes and seconds, like 01:02:05.500."""
    minutes, milliseconds = divmod(round(seconds * 1000), 60_000)
    return f"{minutes // 60:02}:{minutes % 60:02}:{milliseconds / 1000:06.3f}"


@contextmanager
def _open(path: Path) -> Iterator[InputContainer]:
    try:
        # A playlist under a video's name must not make FFmpeg reach for the network.
        only_files = {"protocol_whitelist": "file"}
        container = av.open(str(path.resolve()), options=only_files, metadata_errors="ignore")
    except av.FFmpegError as error:
        raise ValueError(f"cannot read {path} as a video: {error.strerror}") from None
    with container:
        if not container.streams.video:
            raise ValueError(f"{path} has no video track")
        yield container


def _frames(container: InputContainer, damage: list[str]) -> Iterator[av.VideoFrame]:
    """Every frame that can be decoded. What cannot is added to `damage`."""
    try:
        for packet in container.demux(container.streams.video[0]):
            try:
                yield from packet.decode()
            except av.FFmpegError as error:
                damage.append(str(error))
    except av.FFmpegError as error:
        damage.append(str(error))


class _Shrinker:
    """Turns frames into upright RGB with square pixels, all at the size of the first."""

    def __init__(self, stream: av.VideoStream, longest: int | None) -> None:
        self.stretch, self.longest = float(stream.sample_aspect_ratio or 1), longest
        self.size: tuple[int, int] | None = None
        self.reformatter = VideoReformatter()

    def __call__(self, frame: av.VideoFrame) -> np.ndarray:
        self.size = self.size or fitted(frame.width * self.stretch, frame.height, self.longest)
        small = self.reformatter.reformat(frame, *self.size, "rgb24", interpolation="AREA")
        pixels, matrix = small.to_ndarray(), frame.side_data.get("DISPLAYMATRIX")
        if matrix is None:
            return pixels.copy()
        # A player shows the point (x, y) at (a x + c y, b x + d y), which may also mirror it.
        a, b, _, c, d = np.frombuffer(bytes(matrix), np.int32)[:5].tolist()
        if abs(b) > abs(a):
            pixels, a, d = pixels.swapaxes(0, 1), c, b
        return pixels[:: -1 if d < 0 else 1, :: -1 if a < 0 else 1].copy()


def _pictures(
    path: Path, indices: Sequence[int], longest: int | None
) -> Iterator[tuple[int, np.ndarray]]:
    """Decodes from the start, since seeking is not exact to the frame in every format."""
    wanted = set(indices)
    last = max(wanted, default=0)
    with _open(path) as container, progress_bar("Fetching frames") as advance:
        shrink = _Shrinker(container.streams.video[0], longest)
        for index, frame in zip(range(last + 1), _frames(container, []), strict=False):
            if index in wanted:
                yield index, shrink(frame)
            advance(index / (last + 1))
