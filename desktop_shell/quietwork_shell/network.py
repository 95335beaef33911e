"""Keeping the runtime's condition `online` as Qt sees the network."""

from PySide6.QtCore import QObject
from PySide6.QtNetwork import QNetworkInformation

from quietwork_proto import control_pb2 as pb
from quietwork_shell.connection import Connection

# Behind a proxy or a VPN the system's own probe fails, and Qt says `Site` or `Local` for good.
# So work is tried unless there is no network at all.
_OFFLINE = QNetworkInformation.Reachability.Disconnected


def information() -> QNetworkInformation | None:
    """None where Qt has no backend."""
    QNetworkInformation.loadBackendByFeatures(QNetworkInformation.Feature.Reachability)
    return QNetworkInformation.instance()


class Online(QObject):
    def __init__(self, link: Connection) -> None:
        super().__init__(link)
        self._link, self._network = link, information()
        self._telling = self._behind = False
        link.opened.connect(self._tell)  # Conditions are not stored.
        if self._network is not None:
            self._network.reachabilityChanged.connect(self._tell)

    def _tell(self) -> None:
        """One call at a time, since calls may overtake each other."""
        self._behind = self._telling
        if not self._telling:
            self._telling = True
            holds = self._network is None or self._network.reachability() != _OFFLINE
            request = pb.SetConditionRequest(name="online", holds=holds)
            self._link.call("SetCondition", request, self._told, self._told)

    def _told(self, _: object) -> None:
        self._telling = False
        if self._behind:
            self._tell()
