"""The server's settings. Each is also an environment variable, SCCM_ and its name."""

from pathlib import Path
from typing import Annotated, Any

from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt, SecretStr, ValidationError
from pydantic_settings import BaseSettings, SettingsConfigDict

from sccm.base.errors import InputError


class Settings(BaseSettings):
    model_config = SettingsConfigDict(env_prefix="SCCM_", env_ignore_empty=True, frozen=True)

    host: str = "127.0.0.1"
    port: Annotated[int, Field(ge=0, le=65535)] = 8000
    model: Path | None = None
    backend: str = "auto"
    precision: str = "fp32"  # of a TensorRT engine built at start-up
    threads: PositiveInt | None = None
    api_key: SecretStr | None = None
    workers: PositiveInt = 1  # pairs matched at once; unless it is set, a GPU backend gets more
    queue: NonNegativeInt = 8  # uploaded pairs that may wait
    uploads: PositiveInt = 64  # requests that may be uploading at once
    upload_seconds: PositiveFloat = 120  # for a whole body
    stall_seconds: PositiveFloat = 15  # without a byte
    queue_seconds: PositiveFloat = 60


def read_settings(**flags: Any) -> Settings:
    """Flags that are not None win over the environment."""
    try:
        return Settings(**{name: value for name, value in flags.items() if value is not None})
    except ValidationError as error:
        problems = (f"SCCM_{str(item['loc'][0]).upper()}: {item['msg']}" for item in error.errors())
        raise InputError(f"A setting is not valid. {'; '.join(problems)}.") from None
