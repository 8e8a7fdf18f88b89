"""Writing an audit's page, tables, figures and JSON."""

import base64
from collections.abc import Iterator, Mapping
from dataclasses import astuple
from typing import Any

from simstudy.auditing import display, figures
from simstudy.auditing.calibration import share_error
from simstudy.auditing.result import Audit
from simstudy.auditing.words import advice_name, factor_text, p_text
from simstudy.platforms import command_line
from simstudy.plots.style import encoded
from simstudy.plugins.agreement import inputs_with_agreement
from simstudy.protocols.evidence import CATCH, WEAK, Knowledge
from simstudy.reporting.documents import json_to_send, render_html, stock_arguments
from simstudy.reporting.safe_csv import to_csv
from simstudy.stock.statement import statement_rows
from simstudy.stock.stock import Stock
from simstudy.store.output import Output
from simstudy.version import __version__

_OF_A_WHOLE_AUDIT = ("power", "status", "confusion", "advice_errors")


def write_audit(output: Output, stock: Stock, origin: Mapping[str, Any], audit: Audit) -> None:
    """Replace the files of any earlier audit in the folder, but keep its simulations."""
    settings, images = audit.settings, {}
    # The page shows and numbers the figures in this order.
    plans = {
        "corrected_catch": figures.corrected_catch,
        "evidence": settings.window is None and figures.evidence_map,
        "explanations": len(audit.tables["series"]) > 0 and figures.full_fits,
        "power": not settings.quick and figures.power_curves,
    }
    with output.lock("report"):
        for name in _OF_A_WHOLE_AUDIT if settings.quick else ():
            output.withdraw(f"tables/{name}.csv")
        for name, table in audit.tables.items():
            output.publish(f"tables/{name}.csv", to_csv(table).encode())
        for name, draw in plans.items():
            files = encoded(draw(audit)) if draw else {}
            for suffix in ("png", "pdf"):
                if files:
                    output.publish(f"figures/{name}.{suffix}", files[suffix])
                else:
                    output.withdraw(f"figures/{name}.{suffix}")
            if files:
                images[name] = base64.b64encode(files["png"]).decode()
        output.publish("audit.json", json_to_send(display.json_of(stock, audit)).encode())
        output.publish("report.html", _page(stock, origin, audit, images).encode(errors="replace"))


def _page(stock: Stock, origin: Mapping[str, Any], audit: Audit, images: Mapping[str, str]) -> str:
    settings, inputs = audit.settings, inputs_with_agreement(stock)
    command = ["simstudy", "audit", *stock_arguments(origin), *["--quick"] * settings.quick]
    command += ["--replicates", str(settings.honest_replicates), "--seed", str(settings.seed)]
    command += _flags(settings)
    command += [] if settings.fbar is None else ["--fbar", str(settings.fbar)]
    return render_html(
        "auditing/audit.html.jinja",
        audit=audit,
        settings=settings,
        stock=stock,
        display=display,
        images=images,
        p_text=p_text,
        factor_text=factor_text,
        has_evidence=audit.causes[CATCH].bayes_factor > WEAK,
        p_error=share_error(audit.p_value, audit.replicates),
        advice=advice_name(settings.fbar),
        inputs=inputs,
        statement=statement_rows(inputs) if inputs else [],
        command=command_line(command),
        version=__version__,
    )


def _flags(knowledge: Knowledge) -> Iterator[str]:
    """The flags that state the same knowledge."""
    given: list[tuple[str, Any]] = [("trusted", each) for each in knowledge.trusted_periods]
    given += [(n, v) for n, v in knowledge.stated.items() if n not in ("trusted", "accepted")]
    given += [("accept", astuple(each)) for each in knowledge.accepted]
    for name, values in given:
        yield from (f"--{name}", *(str(value) for value in values if value is not None))
