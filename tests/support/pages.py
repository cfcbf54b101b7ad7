"""Work the operator page as an operator would."""

from playwright.sync_api import expect


def fits_the_screen(page):
    return page.evaluate("document.documentElement.scrollWidth <= innerWidth")


def open_tab(page, name):
    """Also makes the page refresh at once, if that tab is already open."""
    page.locator(f"nav a[data-tab='{name}']").click()
    page.evaluate("dispatchEvent(new HashChangeEvent('hashchange'))")
    expect(page.locator(f"#tab-{name}:not(.loading)")).to_be_visible()
    assert fits_the_screen(page)


def fill_in(form, kind, **fields):
    form.get_by_role("radio", name=kind).check()
    for name, value in fields.items():
        field = form.locator(f"[name={name.rstrip('_')}]")
        if field.evaluate("field => field.tagName") == "SELECT":
            field.select_option(value)
        else:
            field.fill(value)


def confirm(page, reason=""):
    page.get_by_label("Reason, for the log").fill(reason)
    page.keyboard.press("Enter")
