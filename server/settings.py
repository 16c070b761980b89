"""The server's settings. Each is also an environment variable, SCCM_ and its name."""

import os
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt, SecretStr, ValidationError
from pydantic_settings import BaseSettings, SettingsConfigDict

from sccm.base.errors import InputError


def _usual_data_folder() -> Path:
    return Path(os.environ.get("XDG_DATA_HOME") or os.path.expanduser("~/.local/share")) / "sccm"  # noqa: PTH111  # there may be no home


class Settings(BaseSettings):
    model_config = SettingsConfigDict(env_prefix="SCCM_", env_ignore_empty=True, frozen=True)

    host: str = "127.0.0.1"
    port: Annotated[int, Field(ge=0, le=65535)] = 8000
    model: Path | None = None
    backend: str = "auto"
    precision: str = "auto"  # of the learned layers on a GPU
    threads: PositiveInt | None = None
    api_key: SecretStr | None = None
    workers: PositiveInt = 1  # pairs matched at once; unless it is set, one a core
    queue: NonNegativeInt = 8  # uploaded pairs that may wait; unless it is set, at least two a worker
    uploads: PositiveInt = 64  # requests that may be uploading at once
    upload_seconds: PositiveFloat = 120  # for a whole body
    stall_seconds: PositiveFloat = 15  # without a byte
    queue_seconds: PositiveFloat = 60
    drain_seconds: PositiveInt | None = None  # for the requests in flight at SIGTERM; else queue_seconds + 30
    cors_origins: str = ""  # the sites whose pages may use the server, apart by commas; or *
    data: Path = Field(default_factory=_usual_data_folder)  # where jobs are kept
    ray: str | None = None  # the address of a cluster for the jobs' matching
    job_workers: PositiveInt = 1  # jobs that run at once
    job_queue: PositiveInt = 32  # jobs that may wait
    job_files: PositiveInt = 1000
    job_megabytes: PositiveInt = 5000  # of one job's uploads
    job_upload_seconds: PositiveFloat = 3600
    job_hours: PositiveFloat = 168  # for which a job is kept after its last change
    data_megabytes: PositiveInt = 50_000  # of all jobs and their results
    free_megabytes: NonNegativeInt = 500  # with less left on the disk, no job is taken or started

    @property
    def origins(self) -> list[str]:
        return [origin.rstrip("/") for origin in self.cors_origins.replace(",", " ").split()]


def read_settings(**flags: Any) -> Settings:
    """Flags that are not None win over the environment."""
    try:
        return Settings(**{name: value for name, value in flags.items() if value is not None})
    except ValidationError as error:
        problems = (f"SCCM_{str(item['loc'][0]).upper()}: {item['msg']}" for item in error.errors())
        raise InputError(f"A setting is not valid. {'; '.join(problems)}.") from None
