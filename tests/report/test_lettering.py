import base64
from xml.etree import ElementTree

from torchclust.report.pages import figure


def picture(label):
    return figure("", lambda ax: ax.set(yticks=[0.5], yticklabels=[label], title="Zo\u00eb"))[1].split(",")


def test_letters_that_the_font_lacks_are_left_to_the_browser():
    assert picture("plain")[0] == "data:image/png;base64"
    kind, content = picture(name := "\u57fa\u56e0 <1>")
    image, text = ElementTree.fromstring(base64.b64decode(content))
    assert (kind, text.text) == ("data:image/svg+xml;base64", name)
    assert image.get("href").startswith("data:image/png")
    assert 0 < float(text.get("transform").split("(")[1].split()[0]) + float(text.get("textLength")) < 200
