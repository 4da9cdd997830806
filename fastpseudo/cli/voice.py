"""The wording for the command line, which speaks of flags where Python speaks of keywords."""

import re
import shlex

from ..core.messages import as_labels, label_text
from ..core.voice import Added, Message, Setting, Voice
from .flags import COMMANDS, options_of_command


def _flag(keyword: str) -> str:
    return f"--{keyword.replace('_', '-')}"


class CommandLine(Voice):
    """It writes a remedy's changes as flags."""

    def say(self, text: str) -> str:
        return super().say(text) if isinstance(text, Message) else as_flags(text)

    def advised(self, text: str, advice: str) -> str:
        return super().advised(text, as_flags(advice))

    def setting(self, setting: Setting) -> str:
        value = setting.value
        if isinstance(value, Added):
            return super().setting(setting)
        words = [] if value is ... or value is True else [shlex.quote(label_text(part)) for part in as_labels(value)]
        return " ".join([_flag(setting.keyword), *words])


def as_flags(text: str) -> str:
    """Translate the Python in an error, such as ``censored=[]``, into flags."""
    text = re.sub(r"\w+=(?:'.' or \w+='.')? \((--[\w-]+)\)", r"\1", text)
    text = text.replace("censored=np.nan", "--censored ''").replace("censored=[0, np.nan]", "--censored 0 ''")
    text = text.replace("censored=[]", "--censored without a value")
    text = text.replace("small_sample=True", "--small-sample").replace("by_arm=False", "--pooled-censoring")
    text = re.sub(r"trim=\('(\w+)', ([\d.]+)\)", r"--trim \1 \2", text)
    keywords = {keyword for command in COMMANDS for keyword in options_of_command(command)}
    names = "|".join([*keywords, "reference", "scale", "until", "na_values"])
    text = re.sub(rf"(?<![\w'-])({names})=(?![\s.,)]|$)", lambda found: f"{_flag(found[1])} ", text)
    return re.sub(rf"(?<![\w'-])({names})=", lambda found: _flag(found[1]), text)
