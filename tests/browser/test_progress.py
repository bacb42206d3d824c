import re


def test_a_long_run_shows_a_bar_and_can_be_interrupted(lab):
    endless = "el.simulate(model, 1e7, paths=100_000, dt=0.1, save=[1e7])"
    setup = "import epilab as el\nmodel = el.papers.host_parasite.model()"
    lab.open([("code", f"{setup}\n{endless}"), ("code", "el.simulate(model, 1).sizes['time']")])
    lab.page.evaluate("void jupyterapp.commands.execute('notebook:run-cell')")
    output = lab.cell(0).locator(".jp-OutputArea")
    lab.expect(output).to_contain_text(re.compile(r"\d%\|.*left"))
    lab.command("kernelmenu:interrupt")
    lab.expect(output).to_contain_text("KeyboardInterrupt")
    lab.run(1)
    lab.expect(lab.cell(1).locator(".jp-OutputArea")).to_contain_text("201")
