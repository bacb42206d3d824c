# On Google Colab, this cell installs epilab. Elsewhere it does nothing.
# @title Install epilab
import importlib.util
import sys

if "google.colab" in sys.modules and not importlib.util.find_spec("epilab"):
    import contextlib
    import re
    import subprocess
    import tempfile
    from urllib.parse import unquote

    # epilab comes from the repository that holds this lesson. Colab names the session after it.
    link = ""
    with contextlib.suppress(Exception):
        import requests
        from ipykernel import get_connection_file
        from jupyter_server.serverapp import list_running_servers

        for server in list_running_servers():
            address, token = server["url"] + "api/sessions", {"token": server["token"]}
            for session in requests.get(address, token, timeout=5).json():
                if session["kernel"]["id"] in get_connection_file():
                    link = session["path"].removeprefix("fileId=")
    read = re.compile(
        r"https://(?:github\.com|colab\.research\.google\.com/github)/([\w-]+/[\w.-]+?)"
        r"(?:\.git|/(?:blob|tree)/(\w[\w./+-]*?)(?:/notebooks/.*)?)?/?",
        re.ASCII,
    ).fullmatch
    found = read(unquote(link)) or read(unquote(input("Paste your course's Colab link: ").strip()))
    if not found:
        raise ValueError("That is no link to a lesson on Colab or GitHub. Run this cell again.")
    source = f"git+https://github.com/{found[1]}@{found[2] or 'HEAD'}"
    source = source.removesuffix("@HEAD")  # it is pip's default, and fails if it is named
    print("Installing", source)
    pip = [sys.executable, "-m", "pip", "--no-input"]
    with tempfile.TemporaryDirectory() as scratch:
        # Colab's packages are held at their versions, since to change one would need a restart.
        with open(f"{scratch}/held.txt", "w") as held:
            subprocess.run([*pip, "list", "--format=freeze"], stdout=held)
        command = [*pip, "install", "--quiet", "--constraint", held.name, source]
        installing = subprocess.run(command, capture_output=True, text=True)
    importlib.invalidate_caches()
    if installing.returncode or not importlib.util.find_spec("epilab"):
        raise RuntimeError(f"Could not install epilab. Is that a public copy?\n{installing.stderr}")
    print("epilab is ready. There is no need to restart.")
