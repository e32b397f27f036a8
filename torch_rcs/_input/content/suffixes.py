"""The names of sound files and videos. `--help` needs them, so nothing is imported here."""

VIDEO_SUFFIXES = (
    *(".mp4", ".m4v", ".mov", ".avi", ".mkv", ".webm", ".mpg", ".mpeg", ".wmv", ".ogv"),
    *(".flv", ".mts", ".m2ts", ".3gp", ".mxf", ".vob", ".asf", ".y4m"),
)
RECORDING_SUFFIXES = (
    *(".wav", ".mp3", ".flac", ".ogg", ".oga", ".opus", ".m4a", ".aac", ".aif", ".aiff", ".wma"),
    *(".amr", ".au", ".caf", ".sph", *VIDEO_SUFFIXES),
)
