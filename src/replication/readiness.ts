import { asError } from '../errors.js'
import { electorateOf } from './charter.js'
import { chooseCandidate, requirePeerAddress } from './election.js'
import { asynchronous, attendanceOf } from './failover-plan.js'
import { beforeFencing } from './fence.js'
import type { Member } from './member.js'
import { judgeFailover } from './quorum-rule.js'
import { ruleOf } from './refusal.js'
import type { Policy } from './server.js'
import type { Survey } from './survey.js'

/** Why promotion must keep its hands off this cluster altogether: another manager, a pooler, missing privileges. */
export function accessRefusal(survey: Survey): Error | undefined {
  return survey.absent.find(({ error }) => ruleOf(error) !== undefined)?.error
}

/** The refusal that a failover would meet if this primary were lost now. */
export function foreseenRefusal(survey: Survey, primary: Member, policy: Policy): Error | undefined {
  const electorate = electorateOf(primary, survey, beforeFencing(primary).quorum)
  try {
    const candidate = chooseCandidate(survey.standbys, undefined)
    if (electorate.acks === 0 && !policy.allowDataLoss) return asynchronous()
    if (survey.standbys.length > 1) requirePeerAddress(candidate, survey)
    return judgeFailover(electorate, attendanceOf(survey))
  } catch (error) {
    return asError(error)
  }
}
