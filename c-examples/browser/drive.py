"""Uses the page as a person would, in Chromium with no window: drive.py PROGRAM FILE FOLDER

It leaves the file's copy and a screenshot in FOLDER.
"""

import base64
import json
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

PAGE = Path(__file__).with_name("page.html")
PATIENCE = 120


class Chromium:
    """Speaks the DevTools protocol over a pair of pipes."""

    def __init__(self, profile: Path) -> None:
        (its_input, self.output), (self.input, its_output) = os.pipe(), os.pipe()
        options = "--headless --no-sandbox --disable-gpu --disable-dev-shm-usage"
        command = f'exec chromium {options} --remote-debugging-pipe "$1" 3<&0 4>&1 >/dev/null'
        self.process = subprocess.Popen(
            ["sh", "-c", command, "sh", f"--user-data-dir={profile}"],
            stdin=its_input,
            stdout=its_output,
            stderr=subprocess.DEVNULL,
        )
        os.close(its_input)
        os.close(its_output)
        self.unread, self.calls, self.session = b"", 0, {}
        target = self.call("Target.createTarget", url="about:blank")
        self.session = self.call("Target.attachToTarget", flatten=True, **target)

    def call(self, method: str, **params: object) -> dict[str, Any]:
        self.calls += 1
        request = {"id": self.calls, "method": method, "params": params} | self.session
        os.write(self.output, json.dumps(request).encode() + b"\0")
        while True:
            while b"\0" not in self.unread:
                self.unread += os.read(self.input, 1 << 20) or sys.exit("Chromium has ended.")
            message, self.unread = self.unread.split(b"\0", 1)
            if (answer := json.loads(message)).get("id") == self.calls:
                return answer["result"] if "result" in answer else sys.exit(str(answer))

    def wait_for(self, words: str) -> None:
        deadline, text = time.monotonic() + PATIENCE, ""
        while words not in text:
            if time.monotonic() > deadline:
                sys.exit(f"The page never said {words!r}. It says:\n{text}")
            time.sleep(0.05)
            result = self.call("Runtime.evaluate", expression="document.body?.innerText")
            text = result["result"].get("value", "")


def use_page(browser: Chromium, program: subprocess.Popen[str], file: Path, folder: Path) -> None:
    def expect(start: str) -> str:
        print(line := program.stdout.readline().rstrip(), flush=True)
        return line if line.startswith(start) else sys.exit(f"Expected {start!r}.")

    size = {"width": 800, "height": 600, "deviceScaleFactor": 1, "mobile": False}
    browser.call("Emulation.setDeviceMetricsOverride", **size)
    browser.call("Page.navigate", url=expect("Open ").split()[1])
    browser.wait_for("Connected")
    expect("The page is connected")
    browser.call("Input.insertText", text="Hello from the browser, in UTF-8: ✓")
    browser.call("Input.dispatchKeyEvent", type="keyDown", key="Enter", text="\r")
    expect("page: Hello from the browser, in UTF-8: ✓")
    print("<b>Hello</b> from C", file=program.stdin, flush=True)
    browser.wait_for("<b>Hello</b> from C")
    data = {"items": [], "files": [str(file)], "dragOperationsMask": 1}
    for step in ("dragEnter", "dragOver", "drop"):
        browser.call("Input.dispatchDragEvent", type=step, x=400, y=480, data=data)
    browser.wait_for("I have saved")
    expect("saved ")
    screenshot = browser.call("Page.captureScreenshot")["data"]
    (folder / "page.png").write_bytes(base64.b64decode(screenshot))


def main(example: str, file: str, folder: str) -> None:
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "encoding": "utf-8"}
    with subprocess.Popen([example, PAGE, folder], **pipes) as program:
        browser = Chromium(Path(folder) / "profile")
        try:
            use_page(browser, program, Path(file).resolve(), Path(folder))
        finally:
            browser.process.terminate()
            browser.process.wait()


if __name__ == "__main__":
    main(*sys.argv[1:])
