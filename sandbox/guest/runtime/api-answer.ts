import { ApiCode, isFinalStatus, SYSTEM_CODES, systemAnswer, type ApiAnswer } from '../../contract/boundary/api.ts';
import type { ApiResult } from '../rtclib/api.ts';

/** Applies gortc's response rules. `complain` is told why a result is replaced by code 5 or 6. */
export function answerOf(result: ApiResult | undefined, complain: (why: string) => void): ApiAnswer {
  const { code = NaN, headers, body, codes } = result ?? {};
  const row = Number.isInteger(code) ? (codes?.[code] ?? (SYSTEM_CODES as ApiResult['codes'])?.[code]) : undefined;
  if (!row || !isFinalStatus(row.status)) {
    complain(row ? `the status of code ${code} must be from 200 to 599` : `code ${String(code)} is in no table`);
    return systemAnswer(ApiCode.badCode);
  }
  const text = code === ApiCode.text ? body : asJson({ code, msg: row.msg }, body);
  if (typeof text !== 'string') {
    complain(code === ApiCode.text ? 'with code -1, body must be a string' : 'body must be a string, object or Map');
    return systemAnswer(ApiCode.badBody);
  }
  const pairs = Object.entries<unknown>(headers ?? {}).map(([name, value]): [string, string] => [name, String(value)]);
  return { code, status: row.status, headers: pairs, text };
}

function asJson(head: { code: number; msg: string }, body: unknown): string | undefined {
  if (body === undefined || body === null) return JSON.stringify(head);
  if (typeof body === 'string') return JSON.stringify({ ...head, msg: body });
  const isStruct = Object.prototype.toString.call(body) === '[object Object]';
  const entries = body instanceof Map ? [...(body as Map<unknown, unknown>)] : isStruct && Object.entries(body);
  if (!entries) return undefined;
  try {
    const fields = Object.fromEntries(entries.map(([key, value]) => [String(key).toLowerCase(), value as unknown]));
    return JSON.stringify({ ...head, ...fields });
  } catch {
    return undefined;
  }
}
