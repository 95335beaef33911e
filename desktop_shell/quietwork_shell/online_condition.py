"""Keeps the runtime's `online` condition in step with the network status that Qt reports."""

from PySide6.QtCore import QObject
from PySide6.QtNetwork import QNetworkInformation

from quietwork_proto import control_pb2 as pb
from quietwork_shell.connection import Connection

# Behind a proxy or a VPN the system's own probe fails, and Qt always reports `Site` or `Local`.
# So `online` is false only when there is no network at all.
_OFFLINE = QNetworkInformation.Reachability.Disconnected


def network_information() -> QNetworkInformation | None:
    """Qt's network status, or None on a system where Qt cannot tell."""
    QNetworkInformation.loadBackendByFeatures(QNetworkInformation.Feature.Reachability)
    return QNetworkInformation.instance()


class OnlineCondition(QObject):
    def __init__(self, connection: Connection) -> None:
        super().__init__(connection)
        self._connection, self._network = connection, network_information()
        self._sending = self._send_again = False
        connection.opened.connect(self._send)  # A new runtime knows no conditions.
        if self._network is not None:
            self._network.reachabilityChanged.connect(self._send)

    def _send(self) -> None:
        """Send the status. Only one call is made at a time, as calls may arrive out of order."""
        self._send_again = self._sending
        if not self._sending:
            self._sending = True
            holds = self._network is None or self._network.reachability() != _OFFLINE
            request = pb.SetConditionRequest(name="online", holds=holds)
            self._connection.call("SetCondition", request, self._on_sent, self._on_sent)

    def _on_sent(self, _: object) -> None:
        self._sending = False
        if self._send_again:
            self._send()
