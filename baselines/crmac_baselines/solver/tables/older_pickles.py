"""The named tuples inside an older pickle of `Tables`, which builds itself anew."""

from crmac_gym.support.moved import Discarded

GeneralTables = Lookup = Discarded
