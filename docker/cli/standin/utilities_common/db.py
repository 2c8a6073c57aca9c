from swsscommon.swsscommon import ConfigDBConnector, SonicV2Connector


class Db:
    def __init__(self) -> None:
        self.db = SonicV2Connector()
        self.cfgdb = ConfigDBConnector()
