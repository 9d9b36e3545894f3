"""Prints pip constraints that hold each required package to the lowest version that setup.cfg allows."""

import configparser
import re
from pathlib import Path

config = configparser.ConfigParser()
config.read(Path(__file__).parents[1] / "setup.cfg", encoding="utf-8")
for name, version in re.findall(r"([\w-]+)>=([\d.]+)", config["options"]["install_requires"]):
    print(f"{name}=={version}")
print("pyparsing<3.3")  # Later versions warn of every call that the oldest Matplotlib makes.
