import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
import yaml

from sccm.base.files import atomic
from sccm.server.settings import Settings

ROOT = Path(__file__).parent.parent
PARTS = [
    "backends",
    "base",
    "geometry",
    "runtime",
    "model",
    "trainer",
    "export",
    "server",
    "benchmarks",
    "samples",
    "sccm",
    "sfm",
    "products",
]


@pytest.mark.parametrize("project", [".", "lite"])
def test_the_wheel_holds_every_file_under_one_name(tmp_path, project):
    source = tmp_path / "source"
    for part in (*PARTS, "requirements", "lite"):
        shutil.copytree(
            ROOT / part,
            source / part,
            ignore=shutil.ignore_patterns("__pycache__", ".*", "build", "*.egg-info"),
        )
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    files = [
        path.relative_to(source).as_posix()
        for part in PARTS
        for path in (source / part).rglob("*")
        if path.is_file()
    ]
    subprocess.run(
        [sys.executable, "-m", "build", "-wn", "-o", tmp_path, source / project],
        check=True,
        capture_output=True,
    )
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        packed = {name for name in wheel.namelist() if ".dist-info/" not in name}
        needs = wheel.read(next(name for name in wheel.namelist() if name.endswith("/METADATA"))).decode()
    assert "Requires-Dist: onnxruntime" in needs and ("Requires-Dist: torch" in needs) == (project == ".")
    assert packed == {name if name.startswith("sccm/") else f"sccm/{name}" for name in files}


def test_the_kubernetes_manifest_fits_together():
    deployment, service, scaler, jobs, job_service, ingress = yaml.safe_load_all(
        (ROOT / "docker/kubernetes.yaml").read_text()
    )
    pod = deployment["spec"]["template"]
    assert (
        service["spec"]["selector"]
        == deployment["spec"]["selector"]["matchLabels"]
        == pod["metadata"]["labels"]
    )
    assert scaler["spec"]["scaleTargetRef"]["name"] == deployment["metadata"]["name"]
    assert pod["spec"]["enableServiceLinks"] is False  # a Service named sccm would overwrite SCCM_PORT
    job_pod, route = jobs["spec"]["template"], ingress["spec"]["rules"][0]["http"]["paths"][0]
    assert jobs["spec"]["replicas"] == 1 and job_service["spec"]["selector"] == job_pod["metadata"]["labels"]
    assert (route["path"], route["backend"]["service"]["name"]) == (
        "/reconstructions",
        job_service["metadata"]["name"],
    )
    assert all(each["spec"]["nodeSelector"] == {"kubernetes.io/arch": "amd64"} for each in (pod, job_pod))


def test_the_manifests_take_real_panoramas_and_only_with_the_key():
    plain, gpu = (
        list(yaml.safe_load_all((ROOT / f"docker/kubernetes{name}.yaml").read_text()))
        for name in ("", "-gpu")
    )
    for pod in (each["spec"]["template"]["spec"] for each in plain + gpu if "template" in each["spec"]):
        (container,) = pod["containers"]
        variables = {each["name"]: each for each in container["env"]}
        assert not variables["SCCM_API_KEY"]["valueFrom"]["secretKeyRef"].get("optional")
        assert int(variables["SCCM_DRAIN_SECONDS"]["value"]) + 5 < pod["terminationGracePeriodSeconds"]
        mounts = {each["mountPath"]: each["name"] for each in container["volumeMounts"]}
        assert "/cache" in mounts and set(mounts.values()) - {"data"} == {
            each["name"] for each in pod["volumes"]
        }
    probe = container["startupProbe"]
    assert container["resources"]["limits"]["nvidia.com/gpu"] == 1 and "/models" in mounts
    assert (
        1800 <= probe["periodSeconds"] * probe["failureThreshold"] < gpu[0]["spec"]["progressDeadlineSeconds"]
    )
    assert gpu[0]["spec"]["selector"] == plain[0]["spec"]["selector"]
    ingress, largest = (
        plain[-1]["spec"],
        plain[-1]["metadata"]["annotations"]["nginx.ingress.kubernetes.io/proxy-body-size"],
    )
    assert int(largest.removesuffix("g")) * 2**30 > Settings().job_megabytes * 10**6
    assert ingress["ingressClassName"] and ingress["tls"][0]["hosts"] == [ingress["rules"][0]["host"]]


@pytest.mark.parametrize("name", ["Dockerfile", "Dockerfile.gpu"])
def test_an_image_has_a_font_a_cache_and_its_arguments(name):
    text = (ROOT / "docker" / name).read_text()
    stages = re.split(r"^FROM .*", text, flags=re.MULTILINE)[1:]
    assert all(f"ARG {used}" in stage for stage in stages for used in re.findall(r"\$\{(\w+)", stage))
    assert "fonts-dejavu-core" in text and "SCCM_CACHE=/cache" in stages[-1] and "10001 /cache" in stages[-1]
    assert int(re.search(r"SCCM_DRAIN_SECONDS=(\d+)", stages[-1])[1]) < 10


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    (tmp_path / "kept").write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic(tmp_path / "kept") as scratch:
        scratch.write_text("new")
        raise KeyboardInterrupt
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
