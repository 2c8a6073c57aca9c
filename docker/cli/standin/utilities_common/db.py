from swsscommon.swsscommon import SonicV2Connector


class Db:
    def __init__(self) -> None:
        self.db = SonicV2Connector()
        self.cfgdb = SonicV2Connector()  # of ConfigDBConnector, only what it inherits is used
