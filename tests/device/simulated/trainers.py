"""The device as an accelerator of Lightning's."""

from lightning.pytorch.accelerators import Accelerator
from lightning.pytorch.plugins import MixedPrecision
from lightning.pytorch.strategies import SingleDeviceStrategy
from lightning.pytorch.trainer.connectors.accelerator_connector import _AcceleratorConnector

from .backend import DEVICE


class Simulated(Accelerator):
    def setup_device(self, device): ...
    def teardown(self): ...

    parse_devices = staticmethod(lambda devices: devices)
    get_parallel_devices = staticmethod(lambda devices: [DEVICE] * int(devices))
    auto_device_count = staticmethod(lambda: 1)
    is_available = staticmethod(lambda: True)
    name = staticmethod(lambda: "sim")


_connect = _AcceleratorConnector.__init__


def _connected(self, **given):
    """Every Trainer that does not ask for the CPU gets the device, also inside `check` and the command."""
    if given["accelerator"] in ("auto", "gpu", "sim"):
        given |= {"accelerator": Simulated(), "devices": 1 if given["devices"] == "auto" else given["devices"]}
        if given["strategy"] == "auto" and str(given["devices"]) == "1":
            given["strategy"] = SingleDeviceStrategy(DEVICE)
        if given["precision"] == "bf16-mixed":
            given |= {"precision": None, "plugins": MixedPrecision("bf16-mixed", "sim")}
    _connect(self, **given)


_AcceleratorConnector.__init__ = _connected
