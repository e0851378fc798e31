"""Making the scheduled reports, and mailing them."""

import asyncio
from email.message import EmailMessage
from email.utils import formatdate, make_msgid

import aiosmtplib

from heartward.console import products
from heartward.console.context import Context
from heartward.console.jobs import Busy, JobFailed
from heartward.console.problems import DATABASE_AWAY
from heartward.errors import UserError
from heartward.runtime.logs import get_logger
from heartward.store import report_schedules
from heartward.store.report_schedules import Due, Letter
from heartward.transport.mail import send_mail

LOOK_EVERY_S = 5.0
MAIL_TIMEOUT_S = 60.0

log = get_logger(__name__)


async def make_scheduled_reports(context: Context) -> None:
    while True:
        await asyncio.sleep(LOOK_EVERY_S)
        try:
            while due := await context.pool.run(report_schedules.take_due):
                await _make(context, due)
            while letter := await context.pool.run(report_schedules.take_letter):
                await context.pool.run(report_schedules.record_mailing, letter, await _mail(context, letter))
        except DATABASE_AWAY:
            continue  # the health check tells of it
        except Exception:  # a report must never take down the process that also raises alarms
            log.exception("a scheduled report failed")


async def _make(context: Context, due: Due) -> None:
    pdf, problem = None, ""
    try:
        if not due.allowed:
            raise UserError("the patient is no longer in the provider's wards")
        start, end = due.shifted(-1), due.due_at
        async with context.jobs.running(products.report, due.patient_id, start, end, due.time_zone, "pdf") as job:
            pdf = await job.read()
    except UserError as error:
        problem = f"The last report was not made: {error}"
    except (Busy, JobFailed):
        return await context.pool.run(report_schedules.postpone, due, "The report failed, and will be tried again")
    return await context.pool.run(report_schedules.finish, due, pdf, problem)


def _compose(context: Context, letter: Letter) -> EmailMessage:
    message = EmailMessage()
    message["From"], message["To"] = context.settings.mail_from, letter.email
    message["Subject"] = f"Heartward report for patient {letter.patient_id}"
    message["Date"], message["Message-ID"] = formatdate(), make_msgid(domain="heartward")
    message.set_content(
        f"The report for {letter.start_at:%Y-%m-%d %H:%M} to {letter.end_at:%Y-%m-%d %H:%M} UTC is ready:\n\n"
        f"{context.url}/patients/{letter.patient_id}/reports\n"
    )
    if letter.pdf:
        filename = f"{letter.patient_id}-{letter.end_at:%Y-%m-%d}.pdf"
        message.add_attachment(letter.pdf, maintype="application", subtype="pdf", filename=filename)
    return message


async def _mail(context: Context, letter: Letter) -> str:
    """Returns what went wrong, if anything."""
    if not context.settings.smtp_url:
        return "Not mailed: the console has no --smtp-url"
    try:
        await send_mail(context.settings.smtp_url, _compose(context, letter), MAIL_TIMEOUT_S)
    except (aiosmtplib.SMTPException, OSError, ValueError) as error:
        log.warning("a report could not be mailed; it is tried again for three days", cause=type(error).__name__)
        return "Not mailed yet: the mail server is away or refused it"
    return ""
