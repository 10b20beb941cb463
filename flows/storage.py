"""Whole files in a local folder or an object store."""

import contextlib
import errno
import os
import uuid
from collections.abc import Iterator
from pathlib import Path

from pyarrow import fs

from wmcore.errors import InputError

_UNFINISHED = ".unfinished"


class StorageError(RuntimeError):
    """The disk or the store failed. `passing` if trying again may help."""

    def __init__(self, message: str, passing: bool = False) -> None:
        super().__init__(message)
        self.passing = passing


def is_remote(location: str) -> bool:
    return "://" in location and not location.startswith("file://")


def read_user_file(location: str) -> bytes:
    parent, _, name = location.rpartition("/")
    try:
        return Store(parent).read(name) if is_remote(location) else Path(location).read_bytes()
    except FileNotFoundError:
        raise InputError(f"the file {location} does not exist") from None
    except (OSError, StorageError) as error:
        raise InputError(f"cannot read {location}: {error}") from None


class Store:
    """A folder. It pickles with its credentials, so that workers reach what the driver reaches."""

    def __init__(self, location: str) -> None:
        self.remote = is_remote(location)
        scheme, _, path = location.rstrip("/").partition("://")
        if not self.remote:
            self.root = os.path.abspath(os.path.expanduser(location.removeprefix("file://")))
            self.location, self.files = self.root, fs.LocalFileSystem()
        elif scheme in ("s3", "gs") and path:
            self.root, self.location = path, f"{scheme}://{path}"
            self.files = _s3(path.partition("/")[0]) if scheme == "s3" else fs.GcsFileSystem()
        else:
            raise InputError(f"{location}: a folder is a local path, s3://bucket/... or gs://bucket/...")

    def locate(self, name: str) -> str:
        return f"{self.location}/{name}"

    def path(self, name: str) -> str:
        return f"{self.root}/{name}"

    def exists(self, name: str) -> bool:
        with self._naming("look for", name):
            return self.files.get_file_info(self.path(name)).type != fs.FileType.NotFound

    def names(self, folder: str) -> list[str]:
        """All files below `folder`, from one listing."""
        with self._naming("list", folder):
            found = self.files.get_file_info(
                fs.FileSelector(self.path(folder), allow_not_found=True, recursive=True)
            )
        return sorted(info.path.removeprefix(f"{self.root}/") for info in found if info.is_file)

    def read(self, name: str) -> bytes:
        # pyarrow would otherwise decompress by the file's extension.
        with (
            self._naming("read", name),
            self.files.open_input_stream(self.path(name), compression=None) as file,
        ):
            return file.read()

    def write(self, name: str, content: bytes) -> None:
        """The file appears whole or not at all."""
        with self._naming("write", name):
            if self.remote:
                # An object appears only when its upload completes.
                with self.files.open_output_stream(self.path(name), compression=None) as stream:
                    stream.write(content)
                return
            target = Path(self.path(name))
            target.parent.mkdir(parents=True, exist_ok=True)
            # Parquet readers pass over names that start with a dot.
            unfinished = target.with_name(f".{uuid.uuid4().hex}{_UNFINISHED}")
            try:
                with unfinished.open("wb") as file:
                    file.write(content)
                    file.flush()
                    os.fsync(file.fileno())
                unfinished.replace(target)
            finally:
                unfinished.unlink(missing_ok=True)

    def delete(self, name: str) -> None:
        with contextlib.suppress(FileNotFoundError), self._naming("delete", name):
            self.files.delete_file(self.path(name))

    def delete_unfinished(self, folder: str) -> None:
        """What killed writers left."""
        for name in [] if self.remote else self.names(folder):
            if name.endswith(_UNFINISHED):
                self.delete(name)

    @contextlib.contextmanager
    def _naming(self, action: str, name: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if isinstance(error, FileNotFoundError) and action != "write":
                raise
            message = f"cannot {action} {self.locate(name)}: {error.strerror or error}"
            refused = any(word in str(error) for word in ("NO_SUCH_BUCKET", "ACCESS_DENIED"))
            if refused or error.errno in (errno.EACCES, errno.ENOTDIR, errno.EEXIST, errno.EROFS):
                raise InputError(message) from None
            raise StorageError(message, passing=self.remote) from None


def _s3(bucket: str) -> fs.FileSystem:
    variables = os.environ
    endpoint = variables.get("AWS_ENDPOINT_URL_S3") or variables.get("AWS_ENDPOINT_URL")
    region = variables.get("AWS_REGION") or variables.get("AWS_DEFAULT_REGION")
    if not endpoint:
        # pyarrow follows no redirect to another region, so it must be the bucket's own.
        try:
            region = fs.resolve_s3_region(bucket)
        except OSError as error:
            if not region:
                raise InputError(
                    f"cannot find the region of the bucket {bucket}; set AWS_REGION: {error}"
                ) from None
    return fs.S3FileSystem(
        access_key=variables.get("AWS_ACCESS_KEY_ID"),
        secret_key=variables.get("AWS_SECRET_ACCESS_KEY"),
        session_token=variables.get("AWS_SESSION_TOKEN"),
        region=region or "us-east-1",
        endpoint_override=endpoint,
        # The defaults, 1 and 3 seconds, are too short for a node whose cores are all busy.
        connect_timeout=10,
        request_timeout=60,
        retry_strategy=fs.AwsStandardS3RetryStrategy(max_attempts=5),
        allow_delayed_open=True,  # one request for a small file, and no upload left open by a killed writer
    )
